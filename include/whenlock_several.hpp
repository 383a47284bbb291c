// Calls on several regions: when_all enters them together, and choose runs a body in one of them.
// This is part of whenlock.hpp, and fails and throws as the calls there do. These calls may allocate.
#include "whenlock.hpp"

#ifndef WHENLOCK_SEVERAL_HPP
#define WHENLOCK_SEVERAL_HPP

#include <array>
#include <variant>
#include <vector>

namespace whenlock {

namespace detail {

// Marks the condition of an arm that does not wait for it.
template <class Condition>
struct tried {
    Condition condition;
};

template <class Condition>
Condition &unmarked(Condition &condition) noexcept {
    return condition;
}
template <class Condition>
Condition &unmarked(tried<Condition> &marked) noexcept {
    return marked.condition;
}
template <class Condition>
using unmarked_t = std::remove_reference_t<decltype(detail::unmarked(std::declval<Condition &>()))>;

}  // namespace detail

// One alternative of choose(): `whenlock::arm{jobs, has_job, take_job}`.
template <class T, class Condition, class Body>
struct arm {
    region<T> &where;
    Condition condition;
    Body body;

    // An arm that waits for its region but not for its condition. If that is false it drops out, and once
    // all have, the choice fails with WHENLOCK_GUARD_FALSE.
    [[nodiscard]] arm<T, detail::tried<Condition>, Body> only_if() && { return {where, {std::move(condition)}, std::move(body)}; }
    [[nodiscard]] arm<T, detail::tried<Condition>, Body> only_if() const & { return {where, {condition}, body}; }
};
template <class T, class Condition, class Body>
arm(region<T> &, Condition, Body) -> arm<T, Condition, Body>;

// Which arm ran, and the value of its body.
template <class Value>
struct chosen {
    std::size_t index;
    Value value;
};

namespace detail {

// The region that an element of a range is, refers to or points to. It is null for a null pointer.
template <class T>
region<T> *region_of(region<T> &element) noexcept {
    return &element;
}
template <class T>
region<T> *region_of(std::reference_wrapper<region<T>> element) noexcept {
    return &element.get();
}
template <class Pointer>
auto region_of(const Pointer &element) -> decltype(&*element) {
    return element ? &*element : nullptr;
}

template <class Range>
using element_of = decltype(*range::begin_of(std::declval<Range &>()));

template <class T>
T *state_pointer(region<T> *);
template <class Range>
using state_of = std::remove_pointer_t<decltype(detail::state_pointer(detail::region_of(std::declval<element_of<Range>>())))>;

// Calls `use` on each element. It stops at the first one too many, so an endless range is refused too.
template <class Range, class Use>
void for_each_within_limit(Range &range, Use use) {
    std::size_t count = 0;
    for (auto &&element : range) {
        use(std::forward<decltype(element)>(element));
        if (++count > WHENLOCK_MOST_REGIONS) return;
    }
}

// Goes through an array of pointers to `T`, and gives what they point to.
template <class T, class Pointer>
class indirect {
public:
    using iterator_category = std::forward_iterator_tag;
    using value_type = std::remove_const_t<T>;
    using difference_type = std::ptrdiff_t;
    using pointer = T *;
    using reference = T &;

    indirect() = default;
    explicit indirect(const Pointer *at) noexcept : at_(at) {}
    T &operator*() const { return **at_; }
    T *operator->() const { return std::addressof(**at_); }
    indirect &operator++() noexcept { return ++at_, *this; }
    indirect operator++(int) noexcept { return indirect(at_++); }
    bool operator==(const indirect &other) const noexcept { return at_ == other.at_; }
    bool operator!=(const indirect &other) const noexcept { return at_ != other.at_; }

private:
    const Pointer *at_ = nullptr;
};

inline whenlock_status first_failure(whenlock_status first, whenlock_status next) noexcept { return first ? first : next; }

template <class T, class Body>
using body_value = std::conditional_t<std::is_void_v<std::invoke_result_t<Body &, T &>>, done, std::decay_t<std::invoke_result_t<Body &, T &>>>;

template <class First, class... Rest>
struct same_or_variant : std::conditional<(std::is_same_v<First, Rest> && ...), First, std::variant<First, Rest...>> {};

}  // namespace detail

// What the guard of when_all() sees of a range of regions: their states, in the range's order.
template <class T>
class states {
public:
    explicit states(const std::vector<T *> &each) noexcept : first_(each.data()), size_(each.size()) {}

    std::size_t size() const noexcept { return size_; }
    const T &operator[](std::size_t index) const noexcept { return *first_[index]; }
    auto begin() const noexcept { return detail::indirect<const T, T *>(first_); }
    auto end() const noexcept { return detail::indirect<const T, T *>(first_ + size_); }

private:
    T *const *first_;
    std::size_t size_;
};

inline namespace WHENLOCK_FLAVOUR {

// Being inside several regions, or the reason for not being. Like `held`, it leaves when it is destroyed.
// A structured binding gives a reference to each state, and lasts as long as the hold.
template <class... Ts>
class [[nodiscard]] held_all {
public:
    // If the call failed, the first part says why, and the others are not held.
    explicit held_all(held<Ts>... parts) noexcept : parts_(std::move(parts)...) {}

    explicit operator bool() const noexcept { return status() == WHENLOCK_OK; }
    whenlock_status status() const noexcept { return std::get<0>(parts_).status(); }

    template <std::size_t I>
    auto &get() const & {
        return detail::require(status()), *std::get<I>(parts_);
    }
    template <std::size_t I>
    auto &get() const && WHENLOCK_BORROWS {
        return get<I>();
    }

    // Leaves them all early.
    whenlock_status leave() noexcept {
        auto status = WHENLOCK_OK;
        std::apply([&](auto &...part) { ((status = detail::first_failure(status, part.leave())), ...); }, parts_);
        return status;
    }

private:
    std::tuple<held<Ts>...> parts_;
};

// The same for a range of regions. It is a range of their states.
template <class T>
class [[nodiscard]] held_range {
public:
    // If the call failed, there is one part, which says why.
    explicit held_range(std::vector<held<T>> parts) noexcept : parts_(std::move(parts)) {}
    held_range(held_range &&) noexcept = default;
    held_range &operator=(held_range &&) = delete;

    explicit operator bool() const noexcept { return status() == WHENLOCK_OK; }
    whenlock_status status() const noexcept { return parts_.empty() ? WHENLOCK_NOT_HELD : parts_.front().status(); }

    std::size_t size() const { return detail::require(status()), parts_.size(); }
    T &operator[](std::size_t index) const WHENLOCK_BORROWS { return detail::require(status()), *parts_[index]; }
    auto begin() const { return detail::require(status()), detail::indirect<T, held<T>>(parts_.data()); }
    auto end() const { return detail::indirect<T, held<T>>(parts_.data() + size()); }

    // Leaves them all early.
    whenlock_status leave() noexcept {
        auto status = parts_.empty() ? WHENLOCK_NOT_HELD : WHENLOCK_OK;
        for (auto &part : parts_) status = detail::first_failure(status, part.leave());
        return status;
    }

private:
    std::vector<held<T>> parts_;
};

}  // namespace WHENLOCK_FLAVOUR

namespace detail {
inline namespace WHENLOCK_FLAVOUR {

// Enters `regions` once `guard(seen)` is true, and gives `hold(status)`.
template <class Regions, class Seen, class Guard, class Hold>
auto enter_all(const Regions &regions, const Seen &seen, Guard &guard, const options &limits, const statement &caller, Hold hold) {
    request<Seen, Guard> joint(seen, guard);
    auto status = joint.submit(limits, [&](whenlock_guard_fn test, whenlock_options &native) {
        return whenlock_enter_all(regions.data(), regions.size(), test, std::addressof(joint), &native);
    });
    if (status) {
        for (whenlock_t *region : regions) closing_time::hold_back(region, status);
        caller.fail(regions.empty() ? nullptr : regions.front());
    }
    auto inside = hold(status);
    joint.rethrow();
    return inside;
}

// An arm's condition, as callbacks. Leavers of different regions test arms at the same time, so each
// has a place of its own for an exception.
template <class T, class Condition, class Body>
class candidate : public request<T, unmarked_t<Condition>> {
    using base = request<T, unmarked_t<Condition>>;

public:
    explicit candidate(arm<T, Condition, Body> &of) : base(access::state(of.where), detail::unmarked(of.condition)), arm_(of) {}

    // It must not move after this.
    whenlock_region_arm native(whenlock_body_fn body, void *ctx) {
        whenlock_region_arm made{arm_.where.native_handle(), nullptr, body, ctx, &native_};
        this->submit({}, [&](whenlock_guard_fn guard, whenlock_options &prepared) {
            return made.guard = guard, native_ = prepared, WHENLOCK_OK;
        });
        if (made.guard) native_.guard_ctx = static_cast<base *>(this);
        if (!std::is_same_v<Condition, unmarked_t<Condition>>) native_.flags |= WHENLOCK_ONLY_IF;
        return made;
    }

    body_value<T, Body> run() {
        if constexpr (std::is_void_v<std::invoke_result_t<Body &, T &>>) {
            return arm_.body(access::state(arm_.where)), done{};
        } else {
            return arm_.body(access::state(arm_.where));
        }
    }

private:
    arm<T, Condition, Body> &arm_;
    whenlock_options native_ = WHENLOCK_OPTIONS_INIT;
};

// Makes a choice. `each(use)` calls `use` on every candidate in order, `run(index)` runs one's body, and
// `natives` has room for them all. Once a guard has thrown, no body runs.
template <class Natives, class Each, class Run>
auto choose_among(Natives &natives, Each each, Run run, const options &limits) {
    using outcome = chosen<std::invoke_result_t<Run &, std::size_t>>;
    result<outcome> out;
    exception_slot thrown;
    std::size_t index = 0, count = 0;
    auto body = [&] {
        thrown.catching([&] {
            each([](auto &one) { one.rethrow(); });
            std::get<0>(access::parts(out)).emplace(outcome{index, run(index)});
        });
    };
    whenlock_body_fn call = [](void *ctx) { (*static_cast<decltype(body) *>(ctx))(); };
    each([&](auto &one) { natives[count++] = one.native(call, &body); });
    auto status = std::get<1>(access::parts(out)) = access::with_native(limits, [&](whenlock_options &native) {
        return whenlock_choose_among(natives.data(), natives.size(), &index, &native);
    });
    for (auto &native : natives) closing_time::hold_back(native.region, status);
    thrown.rethrow();
    each([](auto &one) { one.rethrow(); });
    if (status == WHENLOCK_INVARIANT) require(status);
    return out;
}

// Runs the body of the candidate at `index`, which is at least `I`.
template <class Value, std::size_t I, class... Candidates>
Value run_one(std::tuple<Candidates...> &candidates, std::size_t index) {
    if constexpr (I + 1 < sizeof...(Candidates)) {
        if (index != I) return detail::run_one<Value, I + 1>(candidates, index);
    }
    if constexpr (std::is_same_v<Value, decltype(std::get<I>(candidates).run())>) {
        return std::get<I>(candidates).run();
    } else {
        return Value(std::in_place_index<I>, std::get<I>(candidates).run());
    }
}

}  // namespace WHENLOCK_FLAVOUR
}  // namespace detail

inline namespace WHENLOCK_FLAVOUR {

// Enters all the regions together, once the guard is true of them. It takes a `const` state for each, or
// is `always`, and runs on this thread. See whenlock_when_all. `caller` is for check mode: leave it out.
//
//     auto [in, out] = whenlock::when_all(std::tie(inbox, outbox), can_move);
template <class... Ts, class Guard>
held_all<Ts...> when_all(std::tuple<region<Ts> &...> regions, Guard guard, const options &limits = {}, const detail::statement &caller = {}) {
    static_assert(sizeof...(Ts) > 0, "when_all needs a region");
    auto enter = [&](region<Ts> &...each) {
        auto hold = [&](whenlock_status status) {
            auto part = [&status] { return std::exchange(status, status ? WHENLOCK_NOT_HELD : WHENLOCK_OK); };
            return held_all<Ts...>{detail::access::hold(each.native_handle(), std::addressof(detail::access::state(each)), part())...};
        };
        std::array<whenlock_t *, sizeof...(Ts)> natives{each.native_handle()...};
        std::tuple<const Ts &...> seen(detail::access::state(each)...);
        if constexpr (std::is_same_v<Guard, detail::always>) {
            return detail::enter_all(natives, seen, guard, limits, caller, hold);
        } else {
            auto spread = [&guard](const std::tuple<const Ts &...> &all) { return bool(std::apply(guard, all)); };
            return detail::enter_all(natives, seen, spread, limits, caller, hold);
        }
    };
    return std::apply(enter, regions);
}

// The same for a range of regions of one type, or of pointers or std::reference_wrappers to them. The
// guard takes a `const whenlock::states<T> &`.
template <class Range, class Guard, class T = detail::state_of<Range>>
held_range<T> when_all(Range &&regions, Guard guard, const options &limits = {}, const detail::statement &caller = {}) {
    std::vector<whenlock_t *> natives;
    std::vector<T *> each;
    detail::for_each_within_limit(regions, [&](auto &&element) {
        region<T> *one = detail::region_of(element);
        natives.push_back(one ? one->native_handle() : nullptr);
        each.push_back(one ? std::addressof(detail::access::state(*one)) : nullptr);
    });
    // Nothing may throw between the entry and the hold.
    std::vector<held<T>> parts;
    parts.reserve(natives.size() + 1);
    return detail::enter_all(natives, states<T>(each), guard, limits, caller, [&](whenlock_status status) {
        if (status) parts.push_back(detail::access::hold<T>(natives.empty() ? nullptr : natives.front(), nullptr, status));
        for (std::size_t i = 0; !status && i < each.size(); i++) parts.push_back(detail::access::hold(natives[i], each[i], status));
        return held_range<T>(std::move(parts));
    });
}

// Waits until the condition of one arm holds in its region, and runs that body on this thread, holding only
// that region. See whenlock_choose_among. It gives a `result` with a `chosen`, whose value is `done` for a
// body that returns nothing. If the bodies' types differ, it is a std::variant with one for each arm.
//
//     auto [index, job] = *whenlock::choose(std::tuple{whenlock::arm{urgent, has_job, take}, whenlock::arm{normal, has_job, take}});
template <class... Ts, class... Conditions, class... Bodies>
auto choose(std::tuple<arm<Ts, Conditions, Bodies>...> arms, const options &limits = {}) {
    using value = typename detail::same_or_variant<detail::body_value<Ts, Bodies>...>::type;
    auto candidates = std::apply([](auto &...one) { return std::tuple<detail::candidate<Ts, Conditions, Bodies>...>(one...); }, arms);
    std::array<whenlock_region_arm, sizeof...(Ts)> natives;
    auto each = [&](auto use) { std::apply([&](auto &...one) { (use(one), ...); }, candidates); };
    auto run = [&](std::size_t index) { return detail::run_one<value, 0>(candidates, index); };
    return detail::choose_among(natives, each, run, limits);
}

// The same for any number of arms of one type.
template <class T, class Condition, class Body>
auto choose(std::vector<arm<T, Condition, Body>> arms, const options &limits = {}) {
    std::vector<detail::candidate<T, Condition, Body>> candidates(arms.begin(), arms.end());
    std::vector<whenlock_region_arm> natives(arms.size());
    auto each = [&](auto use) {
        for (auto &one : candidates) use(one);
    };
    auto run = [&](std::size_t index) { return candidates[index].run(); };
    return detail::choose_among(natives, each, run, limits);
}

}  // namespace WHENLOCK_FLAVOUR
}  // namespace whenlock

template <class... Ts>
struct std::tuple_size<whenlock::held_all<Ts...>> : std::integral_constant<std::size_t, sizeof...(Ts)> {};
template <std::size_t I, class... Ts>
struct std::tuple_element<I, whenlock::held_all<Ts...>> : std::tuple_element<I, std::tuple<Ts &...>> {};

#endif
