// region<T>, which owns its state, and the `held` and `result` that its calls give. This is part of whenlock.hpp.
#include "whenlock.hpp"

#ifndef WHENLOCK_REGION_HPP
#define WHENLOCK_REGION_HPP

namespace whenlock {

enum class engine : uint32_t { relay = 0, rem = WHENLOCK_REM };

// In place of an engine: `relay`, with waiters entering strictly in order of arrival. See WHENLOCK_FAIR.
inline constexpr engine fair{WHENLOCK_FAIR};

namespace detail {

// An invariant as a C callback whose context is the state.
template <class T, class Invariant>
bool invariant_on(void *state) noexcept {
    static_assert(std::is_empty_v<Invariant>, "an invariant is a lambda that captures nothing");
    return bool(detail::call_empty<Invariant>(*static_cast<const T *>(state)));
}

template <class T>
void destroy(T &object) {
    if constexpr (std::is_array_v<T>) {
        for (std::size_t i = std::extent_v<T>; i > 0; i--) detail::destroy(object[i - 1]);
    } else {
        object.~T();
    }
}

// The ends of a range, found as a `for` loop finds them.
namespace range {
using std::begin;
using std::end;

template <class Range>
auto begin_of(Range &range) -> decltype(begin(range)) {
    return begin(range);
}
template <class Range>
auto end_of(Range &range) -> decltype(end(range)) {
    return end(range);
}
}  // namespace range

inline namespace WHENLOCK_FLAVOUR {

// Enters as a reader, with no guard and no limits.
inline whenlock_status share(whenlock_t *region) noexcept {
    static constexpr whenlock_options reading = {sizeof reading, WHENLOCK_FOREVER, WHENLOCK_FOREVER, {}, {}, {}, 0, 0, WHENLOCK_READ, {}, {}};
    return whenlock_enter_with(region, nullptr, nullptr, &reading);
}

// Posts `body(state...)`, with the body and its room in one allocation.
template <class Body, class... State>
void post(whenlock_t *region, Body body, State &...state) {
    struct letter {
        whenlock_post_t room;
        whenlock_t *region;
        Body body;
        std::tuple<State &...> state;
    };
    whenlock_body_fn run = [](void *ctx) noexcept {
        std::unique_ptr<letter> self(static_cast<letter *>(ctx));
        if (!graveyard::has(self->region)) (void)std::apply(std::move(self->body), self->state);
    };
    if (graveyard::has(region)) return;
    auto *made = new letter{{}, region, std::move(body), {state...}};
    if (auto status = whenlock_post(region, &made->room, run, made)) delete made, fail(status);
}

// One call's condition, as callbacks.
template <class T, class Condition>
class request : public exception_slot {
public:
    request(const T &state, Condition &condition) : state_(state), condition_(condition) {}

    // Calls `call(guard, options)`. The guard's context is this object.
    template <class Call>
    whenlock_status submit(const options &limits, Call call) {
        return limits.with_native([&](whenlock_options &native) { return call(prepare(condition_, native), native); });
    }

    whenlock_status enter(whenlock_t *region, uint32_t flags, const options &limits) {
        auto status = submit(limits, [&](whenlock_guard_fn guard, whenlock_options &native) {
            native.flags |= flags;
            return whenlock_enter_with(region, guard, this, &native);
        });
        if (status) closing_time::hold_back(region, status);
        return status;
    }

private:
    static bool test(void *ctx) {
        auto *self = static_cast<request *>(ctx);
        return self->passes([self] { return detail::is_met(self->condition_, self->state_); });
    }

    // A shared evaluation that throws leaves the exception with the oldest waiter, which is also the one
    // that it lets in. The others are tested again after that, and get exceptions of their own.
    template <class Guard>
    whenlock_guard_fn prepare([[maybe_unused]] const Guard &guard, [[maybe_unused]] whenlock_options &native) {
        if constexpr (std::is_empty_v<Guard>) {
            native.flags |= WHENLOCK_SAME_GUARD;
        } else if constexpr (is_one_word<Guard> && is_const_guard<Guard, T>) {
            native.flags |= WHENLOCK_SAME_GUARD;
            std::memcpy(&native.key_ctx, std::addressof(guard), sizeof guard);
        }
        return test;
    }

    whenlock_guard_fn prepare(const always &, whenlock_options &) { return nullptr; }

    template <class Key, class Target, uint32_t Fixed>
    whenlock_guard_fn prepare(const comparison<Key, Target, Fixed> &, whenlock_options &native) {
        return condition_.index(state_, native) ? nullptr : test;
    }

    const T &state_;
    Condition &condition_;
};

// The (guard, body) pairs of a choice, as callbacks. Once a guard has thrown, no body runs.
template <class T, class Arms>
struct choice : exception_slot {
    T &state;
    Arms &arms;

    template <std::size_t I>
    static bool guard(void *ctx) {
        auto *self = static_cast<choice *>(ctx);
        return self->passes([self] { return std::get<I>(self->arms).first(std::as_const(self->state)); });
    }

    template <std::size_t I>
    static void body(void *ctx) {
        auto *self = static_cast<choice *>(ctx);
        if (!self->is_full()) self->catching([self] { std::get<I>(self->arms).second(self->state); });
    }

    template <std::size_t... I>
    whenlock_status submit(whenlock_t *region, std::size_t *chosen, whenlock_options &native, std::index_sequence<I...>) {
        whenlock_arm all[] = {{guard<I>, body<I>, this}...};
        return whenlock_choose(region, all, sizeof...(I), chosen, &native);
    }
};

}  // namespace WHENLOCK_FLAVOUR
}  // namespace detail

// Being inside a region, or the reason for not being. It leaves when it is destroyed, which must be
// on the thread that entered. `T` is const for a reader.
template <class T>
class [[nodiscard]] held {
public:
    held(held &&other) noexcept
        : region_(other.region_), state_(other.state_), status_(std::exchange(other.status_, WHENLOCK_NOT_HELD)) {}
    held &operator=(held &&) = delete;
    // A broken invariant aborts here, unless an exception is on its way. Call leave() to hear of it.
    WHENLOCK_REVISED ~held() {
        bool was_inside = status_ == WHENLOCK_OK;
        auto status = leave();
        if (was_inside && status && !(status == WHENLOCK_INVARIANT && std::uncaught_exceptions() > 0)) detail::die(status);
    }

    WHENLOCK_REVISED explicit operator bool() const noexcept { return status() == WHENLOCK_OK; }
    WHENLOCK_REVISED whenlock_status status() const noexcept {
        if (has_failed()) detail::failures::of_this_thread().look();
        return status_;
    }

    // The parameter gives each flavour its own copy.
    template <auto require = detail::require>
    T &operator*() const & { return require(status()), *state_; }
    template <auto require = detail::require>
    T *operator->() const & { return require(status()), state_; }

    // A temporary leaves at the end of its statement, so compilers warn of a reference that is kept longer.
    template <auto require = detail::require>
    WHENLOCK_SEE_THROUGH T &operator*() const && WHENLOCK_BORROWS { return require(status()), *borrow(); }
    template <auto require = detail::require>
    WHENLOCK_SEE_THROUGH T *operator->() const && WHENLOCK_BORROWS { return require(status()), borrow(); }

    // If the state is a range, `for (auto &item : jobs.enter())` stays inside for the whole loop.
    template <auto require = detail::require, class Range = T>
    auto begin() const -> decltype(detail::range::begin_of(std::declval<Range &>())) {
        return require(status()), detail::range::begin_of(*state_);
    }
    template <auto require = detail::require, class Range = T>
    auto end() const -> decltype(detail::range::end_of(std::declval<Range &>())) {
        return require(status()), detail::range::end_of(*state_);
    }

    // Steps out until the condition holds. It comes back inside even when it fails or throws, unless
    // exit() destroys the state meanwhile.
    template <class Condition>
    [[nodiscard]] whenlock_status wait(Condition condition, const options &limits = {}) {
        if (!*this) return WHENLOCK_NOT_HELD;
        detail::request<std::remove_const_t<T>, Condition> request(*state_, condition);
        auto status = request.submit(limits, [&](whenlock_guard_fn guard, whenlock_options &native) {
            return whenlock_await_with(region_, guard, std::addressof(request), &native);
        });
        if (detail::closing_time::holds_back(region_, status)) {
            // exit() is waiting to destroy the state.
            (void)leave();
            status_ = status;
            detail::closing_time::hold_back(region_, status);
        }
        request.rethrow();
        return status;
    }

    // After leave() or a failure, these enter the same region again, which must still exist, in the same mode.
    // From inside they return WHENLOCK_DEADLOCK, and the hold stays as it is.
    [[nodiscard]] whenlock_status enter(const options &limits = {}) { return when(always, limits); }

    template <class Condition>
    [[nodiscard]] whenlock_status when(Condition condition, const options &limits = {}) {
        if (*this) return WHENLOCK_DEADLOCK;
        detail::request<std::remove_const_t<T>, Condition> request(*state_, condition);
        status_ = request.enter(region_, std::is_const_v<T> ? WHENLOCK_READ : 0, limits);
        if (request.is_full()) leave(), request.rethrow();
        return status_;
    }

    // Leaves early.
    WHENLOCK_REVISED whenlock_status leave() noexcept {
        if (has_failed()) detail::failures::of_this_thread().drop(region_, status_);
        return std::exchange(status_, WHENLOCK_NOT_HELD) ? WHENLOCK_NOT_HELD : whenlock_leave(region_);
    }

private:
    template <class>
    friend class region;
    friend struct detail::access;

    held(whenlock_t *region, T *state, whenlock_status status) noexcept : region_(region), state_(state), status_(status) {}

    bool has_failed() const noexcept { return status_ != WHENLOCK_OK && status_ != WHENLOCK_NOT_HELD; }

    // Gives the state. GCC's -Wdangling-pointer sees a pointer that may be into this object, and the
    // optimiser then removes that branch, which is never taken.
    WHENLOCK_SEE_THROUGH T *borrow() const noexcept {
#if defined __GNUC__ && !defined __clang__ && defined __OPTIMIZE__
        int zero = 0;
        __asm__("" : "+r"(zero));
        if (__builtin_constant_p(zero) && zero) return static_cast<T *>(const_cast<void *>(static_cast<const void *>(this)));
#endif
        return state_;
    }

    whenlock_t *region_;
    T *state_;
    whenlock_status status_;
};

// A body's value, or the reason why it did not run.
template <class R>
class [[nodiscard]] result {
public:
    explicit operator bool() const noexcept { return status_ == WHENLOCK_OK; }
    whenlock_status status() const noexcept { return status_; }
    template <auto require = detail::require>
    R &operator*() & { return require(status_), *value_; }
    template <auto require = detail::require>
    R operator*() && { return require(status_), std::move(*value_); }
    template <auto require = detail::require>
    WHENLOCK_REVISED R *operator->() { return require(status_), std::addressof(*value_); }

private:
    template <class>
    friend class region;
    friend struct detail::access;

    std::optional<R> value_;
    whenlock_status status_ = WHENLOCK_OK;
};

// The value of a body that returns nothing.
struct done {};

// For region::configure. The name is copied.
struct config {
    const char *name = nullptr;
    bool counters = false;
};

// State that threads enter one at a time, each when its own condition holds. A condition is a guard,
// which takes `const T &`, or `always`, or comes from equal(), not_equal(), at_least() or at_most().
// Waiters whose guards have one type and capture nothing share an evaluation.
template <class T>
class region {
public:
    constexpr region() : state_() {}
    constexpr explicit region(T state) : state_(std::move(state)) {}
    region(T state, engine algorithm) : state_(std::move(state)) { whenlock_init(&region_, static_cast<uint32_t>(algorithm)); }
    template <class... Args>
    constexpr explicit region(std::in_place_t, Args &&...args) : state_(std::forward<Args>(args)...) {}
    region(const region &) = delete;
    region &operator=(const region &) = delete;
    // Destroying a region that is in use aborts, unless it is static and the process exits. Other threads
    // can go on calling it then, so its state is destroyed only if they can be kept out.
    WHENLOCK_REVISED_AGAIN ~region() noexcept(std::is_nothrow_destructible_v<T>) {
        if (detail::ends_with_process(this)) {
            if (std::is_trivially_destructible_v<T>) return;
            detail::graveyard::add(&region_);
            if (!detail::closing_time::close(&region_)) return;
        } else if (auto status = whenlock_destroy(&region_)) {
            detail::die(status);
        }
        detail::destroy(state_);
    }

    // `caller` is for check mode. Leave it out.
    WHENLOCK_SEE_THROUGH held<T> enter(const options &limits = {}, const detail::statement &caller = {}) {
        return limits.are_none() ? entered_as<T>(whenlock_enter(&region_, nullptr, nullptr), caller) : when(always, limits, caller);
    }

    template <class Condition>
    held<T> when(Condition condition, const options &limits = {}, const detail::statement &caller = {}) {
        return enter_as<T>(condition, limits, caller);
    }

    // Enters together with other readers.
    WHENLOCK_SEE_THROUGH held<const T> read(const options &limits = {}, const detail::statement &caller = {}) {
        return limits.are_none() ? entered_as<const T>(detail::share(&region_), caller) : read(always, limits, caller);
    }

    template <class Condition, class = std::enable_if_t<!std::is_convertible_v<Condition &, options>>>
    held<const T> read(Condition condition, const options &limits = {}, const detail::statement &caller = {}) {
        return enter_as<const T>(condition, limits, caller);
    }

    // Gives a `result` with `body(state)`, which the thread that makes the condition true may run. So
    // the body must be short, must not block, and must use nothing thread-local.
    template <class Condition, class Body>
    auto delegate(Condition condition, Body body, const options &limits = {}) {
        using value = std::decay_t<std::invoke_result_t<Body &, T &>>;
        using outcome = result<std::conditional_t<std::is_void_v<value>, done, value>>;
        using base = detail::request<T, Condition>;
        struct errand : base {
            T &state;
            Body &body;
            outcome out;
        } request{{state_, condition}, state_, body, {}};

        whenlock_body_fn run = [](void *ctx) {
            auto *self = static_cast<errand *>(static_cast<base *>(ctx));
            if (self->is_full()) return;
            self->catching([self] {
                if constexpr (std::is_void_v<value>) {
                    self->body(self->state);
                    self->out.value_.emplace();
                } else {
                    self->out.value_.emplace(self->body(self->state));
                }
            });
        };
        request.out.status_ = request.submit(limits, [&](whenlock_guard_fn guard, whenlock_options &native) {
            return whenlock_delegate_with(&region_, guard, run, static_cast<base *>(std::addressof(request)), &native);
        });
        return conclude(request, std::move(request.out));
    }

    // Runs `body(state)` now or on a leaver's thread, and never waits. See whenlock_post. The body is moved to
    // the heap and is destroyed inside the region, so it must not be the region's last owner. An exception that
    // leaves it calls std::terminate. On engine::rem this throws whenlock::error. Leave `send` out.
    template <class Body, auto send = detail::post<Body, T>>
    void post(Body body) {
        send(&region_, std::move(body), state_);
    }

    // Waits until the guard of one of the pairs is true, runs that body on this thread, and gives a
    // `result` with its index. Where several guards are true, none is starved, unless the call is `ordered`.
    //
    //     jobs.choose(std::tuple{std::pair{has_urgent, take_urgent}, std::pair{has_any, take_any}});
    template <class... Guards, class... Bodies>
    result<std::size_t> choose(std::tuple<std::pair<Guards, Bodies>...> arms, const options &limits = {}) {
        detail::choice<T, decltype(arms)> choice{{}, state_, arms};
        result<std::size_t> out;
        out.status_ = limits.with_native([&](whenlock_options &native) {
            return choice.submit(&region_, &out.value_.emplace(), native, std::index_sequence_for<Guards...>{});
        });
        return conclude(choice, std::move(out));
    }

    // As whenlock_configure. An invariant takes `const T &`, captures nothing and must not throw.
    whenlock_status configure(config settings) noexcept { return configure_with(settings, nullptr); }
    template <class Invariant>
    whenlock_status configure(config settings, Invariant) noexcept {
        return configure_with(settings, detail::invariant_on<T, Invariant>);
    }

    // The holder and the waiters, for people.
    std::string dump() const {
        std::string text;
        for (std::size_t length = 0;; text.resize(length)) {
            whenlock_dump(&region_, text.data(), text.size() + 1, &length);
            if (length <= text.size()) return text.erase(length);
        }
    }

    // Fails present and future waiters with WHENLOCK_CLOSED. A running body finishes.
    void close() noexcept { whenlock_close(&region_); }

    // Fails only the calls that would have to wait for their guards, so that what is left can be taken.
    void close_and_drain() noexcept { whenlock_close_and_drain(&region_); }

    whenlock_info inspect() const noexcept { return detail::inspect(&region_); }

    // For the C API, and for other languages.
    whenlock_t *native_handle() noexcept { return &region_; }

private:
    friend struct detail::access;

    template <class R>
    result<R> conclude(const detail::exception_slot &slot, result<R> &&out) {
        if (out.status_) detail::closing_time::hold_back(&region_, out.status_);
        slot.rethrow();
        if (out.status_ == WHENLOCK_INVARIANT) detail::require(WHENLOCK_INVARIANT);
        return std::move(out);
    }

    WHENLOCK_REVISED whenlock_status configure_with(config settings, whenlock_guard_fn invariant) noexcept {
        whenlock_config native = WHENLOCK_CONFIG_INIT;
        native.name = settings.name;
        native.invariant = invariant;
        native.invariant_ctx = const_cast<void *>(static_cast<const void *>(std::addressof(state_)));
        native.flags = settings.counters ? WHENLOCK_COUNTERS : 0;
        return whenlock_configure(&region_, &native);
    }

    template <class Seen>
    held<Seen> entered_as(whenlock_status status, const detail::statement &caller) noexcept {
        if (status) detail::closing_time::hold_back(&region_, status), caller.fail(&region_);
        return {&region_, std::addressof(state_), status};
    }

    template <class Seen, class Condition>
    held<Seen> enter_as(Condition &condition, const options &limits, const detail::statement &caller) {
        detail::request<T, Condition> request(state_, condition);
        auto status = request.enter(&region_, std::is_const_v<Seen> ? WHENLOCK_READ : 0, limits);
        if (status) caller.fail(&region_);
        held<Seen> inside(&region_, std::addressof(state_), status);
        request.rethrow();
        return inside;
    }

    whenlock_t region_ = WHENLOCK_INIT;
    // The destructor decides whether the state is destroyed.
    union {
        T state_;
    };
};

struct detail::access {
    template <class T>
    static T &state(region<T> &of) noexcept {
        return of.state_;
    }

    template <class T>
    static held<T> hold(whenlock_t *region, T *state, whenlock_status status) noexcept {
        return {region, state, status};
    }

    template <class R>
    static auto parts(result<R> &of) noexcept {
        return std::tie(of.value_, of.status_);
    }

    template <class Options, class Call>
    static whenlock_status with_native(const Options &limits, Call call) {
        return limits.with_native(call);
    }

    // These two are for a wait that outlasts one call.
    template <class Options>
    static void set_token(Options &limits, cancel_token &token) noexcept {
        Options::set(limits, token);
    }

    template <class Options>
    static auto take_stop_token(Options &limits) noexcept {
        return std::exchange(limits.stop_, {});
    }
};

}  // namespace whenlock

#endif
