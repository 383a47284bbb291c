// What a call can wait for in place of a guard: `always`, or a key and its target. This is part of whenlock.hpp.
#include "whenlock.hpp"

#ifndef WHENLOCK_CONDITIONS_HPP
#define WHENLOCK_CONDITIONS_HPP

namespace whenlock {
namespace detail {

struct always {};

template <class N>
inline constexpr bool is_integer = std::is_integral_v<N>;
#ifdef __SIZEOF_INT128__
// Strict modes do not count these as integral.
template <>
inline constexpr bool is_integer<__int128_t> = true;
template <>
inline constexpr bool is_integer<__uint128_t> = true;
#endif

// A target of any integer type up to 64 bits. One type stands for them all, so that an expression can
// pick between conditions, as in `filling ? at_most(size, capacity) : at_least(size, 1)`.
struct integer {
    int64_t bits;
    bool is_above_int64;
};

// Calls `use` with the target's value.
template <class Target, class Use>
auto with_value(Target &target, Use use) {
    if constexpr (std::is_same_v<Target, integer>) {
        return target.is_above_int64 ? use(static_cast<uint64_t>(target.bits)) : use(target.bits);
    } else {
        return use(target);
    }
}

// Whether a class is no more than a name for an integer. One that has comparisons or fractions of its
// own may lose something in a cast, as a fixed-point number does.
template <class Value, class... Others>
inline constexpr bool compares_with = (... || (std::is_invocable_v<std::equal_to<>, Value, Others> ||
                                               std::is_invocable_v<std::less<>, Value, Others> ||
                                               std::is_invocable_v<std::less_equal<>, Value, Others> ||
                                               std::is_invocable_v<std::greater_equal<>, Value, Others>));
template <class Value>
constexpr bool is_wrapped_integer() {
    if constexpr (std::is_constructible_v<int64_t, Value> && !std::is_constructible_v<double, Value>) {
        return !compares_with<Value, Value, int, double>;
    } else {
        return false;
    }
}

// The number that an enum or a wrapped integer stands for. Other values stay as they are.
template <class Value>
decltype(auto) number(Value &&value) {
    using type = std::decay_t<Value>;
    if constexpr (std::is_enum_v<type>) {
        return static_cast<std::underlying_type_t<type>>(value);
    } else if constexpr (!std::is_scalar_v<type> && is_wrapped_integer<Value>()) {
        return static_cast<int64_t>(std::forward<Value>(value));
    } else {
        return std::forward<Value>(value);
    }
}

// The present value of a target that cannot be copied.
template <class Target>
auto snapshot(const Target &target) {
    if constexpr (is_wrapped_integer<const Target &>()) {
        return detail::number(target);
    } else {
        return +target;
    }
}

// Whether the program has declared an operator of its own, as it can for an enum.
template <class A, class B, class = void>
inline constexpr bool own_equal = false;
template <class A, class B>
inline constexpr bool own_equal<A, B, decltype(void(operator==(A(), B())))> = true;
template <class A, class B, class = void>
inline constexpr bool own_at_least = false;
template <class A, class B>
inline constexpr bool own_at_least<A, B, decltype(void(operator>=(A(), B())))> = true;
template <class A, class B, class = void>
inline constexpr bool own_at_most = false;
template <class A, class B>
inline constexpr bool own_at_most<A, B, decltype(void(operator<=(A(), B())))> = true;
template <class A, class B, class = void>
inline constexpr bool own_order = false;
#ifdef __cpp_impl_three_way_comparison
template <class A, class B>
inline constexpr bool own_order<A, B, decltype(void(operator<=>(A(), B())))> = true;
#endif

template <class A, class B>
inline constexpr bool are_integers = (is_integer<A> || std::is_enum_v<A>) && (is_integer<B> || std::is_enum_v<B>) &&
                                     !(own_equal<A, B> || own_at_least<A, B> || own_at_most<A, B> || own_order<A, B>);

template <class N>
bool is_negative(N n) {
    return std::less<>()(n, N());
}

// Whether `value` is below (-1), at or above (1) the integer `whole` that it becomes in a cast. It may
// have lost a fraction there, which its own comparisons or a double can tell.
template <class Value>
int fraction(const Value &value, int64_t whole) {
    using source = std::conditional_t<std::is_constructible_v<Value, int64_t>, int64_t, double>;
    int side = 0;
    // Some of these may go through the cast themselves, so the first that sees a difference counts.
    auto ask = [&](auto before, const auto &exact, const auto &actual) {
        if constexpr (std::is_invocable_v<decltype(before), decltype(exact), decltype(actual)>) {
            if (side == 0) side = bool(before(exact, actual)) - bool(before(actual, exact));
        }
    };
    if constexpr (std::is_constructible_v<Value, source>) {
        // The constructor may take something else, such as the raw bits.
        if (Value exact(static_cast<source>(whole)); static_cast<int64_t>(exact) == whole) {
            ask(std::less<>(), exact, value), ask(std::less_equal<>(), exact, value);
        }
    }
    if constexpr (std::is_constructible_v<double, const Value &>) {
        ask(std::less<>(), static_cast<double>(whole), static_cast<double>(value));
    }
    return (void)ask, side;
}

template <class Class, class Other>
inline constexpr bool casts_for = std::is_class_v<std::decay_t<Class>> && std::is_constructible_v<int64_t, Class> &&
                                  (is_integer<std::decay_t<Other>> || std::is_enum_v<std::decay_t<Other>>);

// Compares with the types' own operator. Integers compare by value, whatever their signedness.
template <class Compare, class A, class B>
bool compare(A &&a, B &&b) {
    if constexpr (are_integers<std::decay_t<A>, std::decay_t<B>>) {
        auto m = +detail::number(a);
        auto n = +detail::number(b);
        int signs = detail::is_negative(n) - detail::is_negative(m);
        return signs ? Compare()(signs, 0) : Compare()(m, n);
    } else if constexpr (std::is_invocable_v<Compare, A, B>) {
        return bool(Compare()(std::forward<A>(a), std::forward<B>(b)));
    } else if constexpr (casts_for<A, B>) {
        auto whole = static_cast<int64_t>(a);
        if (!detail::compare<std::equal_to<>>(whole, detail::number(b))) return detail::compare<Compare>(whole, detail::number(b));
        return Compare()(detail::fraction(a, whole), 0);
    } else if constexpr (casts_for<B, A>) {
        auto whole = static_cast<int64_t>(b);
        if (!detail::compare<std::equal_to<>>(detail::number(a), whole)) return detail::compare<Compare>(detail::number(a), whole);
        return Compare()(0, detail::fraction(b, whole));
    } else {
        static_assert(std::is_invocable_v<Compare, decltype(detail::number(std::declval<A>())), decltype(detail::number(std::declval<B>()))>,
                      "this key and its target cannot be compared: give the target the key's type");
        return bool(Compare()(detail::number(std::forward<A>(a)), detail::number(std::forward<B>(b))));
    }
}

// An integer as an int64_t, or as the nearer end of that range.
template <class N>
int64_t clamped(N n) {
    if (detail::compare<std::greater_equal<>>(n, INT64_MAX)) return INT64_MAX;
    if (detail::compare<std::less_equal<>>(n, INT64_MIN)) return INT64_MIN;
    return static_cast<int64_t>(n);
}

// Calls a function of an empty type, all of whose objects are the same. C++17 cannot make a lambda anew,
// and Helgrind and DRD would take the first use of a static copy for a race.
template <class Function, class T>
decltype(auto) call_empty(const T &state) {
    alignas(Function) static constexpr unsigned char nothing[sizeof(Function)] = {};
    return (*static_cast<const Function *>(static_cast<const void *>(nothing)))(state);
}

// Stands for the state of a `mutex`, whose guards and keys take no argument.
struct no_state {};

// Marks a thread that is running a guard or a key of some mutex. A reader may do that for a writer.
class testing {
public:
    testing() noexcept { depth_++; }
    testing(const testing &) = delete;
    ~testing() { depth_--; }
    static bool is_going_on() noexcept { return depth_ > 0; }

private:
    static inline thread_local int depth_ = 0;
};

// Calls a guard or a key of a mutex. It may be annotated as needing the mutex, which the library holds.
template <class Function>
WHENLOCK_ANALYSIS(no_thread_safety_analysis) decltype(auto) call_locked(Function &function) {
    static_assert(std::is_invocable_v<Function &>, "a mutex has no state, so its guards and keys take no argument");
    testing mark;
    return function();
}

template <class Key, class T>
decltype(auto) read_key(const Key &key, const T &state) {
    static_assert(std::is_empty_v<Key> || std::is_member_pointer_v<Key>, "a key is a lambda that captures nothing, or a member pointer");
    return std::invoke(key, state);
}

template <class Key>
decltype(auto) read_key(const Key &key, const no_state &) {
    if constexpr (std::is_pointer_v<Key> && std::is_object_v<std::remove_pointer_t<Key>>) {
        return *key;
    } else {
        return detail::call_locked(key);
    }
}

// Whether two objects with the same bytes are the same, and those fit in a context. That is so of a function
// pointer, and of a lambda that captures one pointer, reference or number. More members might have padding.
template <class Function>
inline constexpr bool is_one_word = sizeof(Function) <= sizeof(void *) && sizeof(Function) == alignof(Function) &&
                                    std::is_trivially_copy_constructible_v<Function> && std::is_trivially_destructible_v<Function>;

// A `mutable` lambda has a state of its own, so it cannot stand for another.
template <class Guard, class T>
inline constexpr bool is_const_guard = std::is_invocable_v<const Guard &, const T &>;
template <class Guard>
inline constexpr bool is_const_guard<Guard, no_state> = std::is_invocable_v<const Guard &>;

// Keys as C callbacks. Neither they nor their contexts depend on the target, so waiters share them.

// The context is the state.
template <class T, class Key>
int64_t clamped_key(void *state) noexcept {
    return detail::clamped(detail::call_empty<Key>(*static_cast<const T *>(state)));
}

// The context is a member of the state.
template <class Member>
int64_t clamped_member(void *member) noexcept {
    return detail::clamped(*static_cast<const Member *>(member));
}

// The context is a copy of the key's own bytes, such as the `this` that it has captured.
template <class Key>
int64_t clamped_copy(void *bytes) noexcept {
    alignas(Key) unsigned char copy[sizeof(Key)];
    std::memcpy(copy, &bytes, sizeof copy);
    return detail::clamped(detail::read_key(*std::launder(reinterpret_cast<const Key *>(copy)), no_state()));
}

// A member of what the state points to does not count, since it can move.
template <class Key, class T>
inline constexpr bool is_data_member = false;
template <class Member, class Class, class T>
inline constexpr bool is_data_member<Member Class::*, T> = !std::is_function_v<Member> && std::is_base_of_v<Class, T>;

// Puts the key in `native`, if one context is enough to evaluate it.
template <class Key, class T>
bool share_key([[maybe_unused]] const Key &key, [[maybe_unused]] const T &state, [[maybe_unused]] whenlock_options &native) {
    if constexpr (std::is_same_v<T, no_state>) {
        if constexpr (is_one_word<Key>) {
            native.key = detail::clamped_copy<Key>;
            if constexpr (!std::is_empty_v<Key>) std::memcpy(&native.key_ctx, std::addressof(key), sizeof key);
        }
    } else if constexpr (is_data_member<Key, T>) {
        native.key = detail::clamped_member<std::remove_reference_t<decltype(state.*key)>>;
        native.key_ctx = const_cast<void *>(static_cast<const volatile void *>(std::addressof(state.*key)));
    } else if constexpr (std::is_empty_v<Key>) {
        native.key = detail::clamped_key<T, Key>;
        native.key_ctx = const_cast<void *>(static_cast<const void *>(std::addressof(state)));
    }
    return native.key != nullptr;
}

inline constexpr uint32_t any_relation = 0;

// A condition on a key. A `Fixed` relation asks only that one operator of the types.
template <class Key, class Target, uint32_t Fixed>
struct comparison {
    Key key;
    uint32_t relation;
    Target target;

    // As a guard.
    template <class T>
    bool operator()(const T &state) {
        return detail::with_value(target, [&](auto &&value) {
            if constexpr (Fixed != any_relation) {
                return stands<Fixed>(state, value);
            } else {
                return relation == WHENLOCK_EQUAL       ? stands<WHENLOCK_EQUAL>(state, value)
                       : relation == WHENLOCK_NOT_EQUAL ? stands<WHENLOCK_NOT_EQUAL>(state, value)
                       : relation == WHENLOCK_AT_LEAST  ? stands<WHENLOCK_AT_LEAST>(state, value)
                                                        : stands<WHENLOCK_AT_MOST>(state, value);
            }
        });
    }

    // Puts the condition in `native`, if the index would give the same answer as the guard.
    template <class T>
    bool index(const T &state, whenlock_options &native) {
        using key_type = std::decay_t<decltype(detail::read_key(key, state))>;
        if constexpr (are_integers<key_type, std::conditional_t<std::is_same_v<Target, integer>, int64_t, Target>>) {
            // Clamping a key does not change how it stands to a target that is between the two ends.
            int64_t wanted = detail::with_value(target, [](auto value) { return detail::clamped(value); });
            if (wanted == INT64_MIN || wanted == INT64_MAX || !detail::share_key(key, state, native)) return false;
            native.relation = relation;
            native.target = wanted;
            return true;
        } else {
            return false;
        }
    }

private:
    template <uint32_t Relation, class T, class Value>
    bool stands(const T &state, Value &value) const {
        if constexpr (Relation == WHENLOCK_AT_LEAST) {
            return detail::compare<std::greater_equal<>>(detail::read_key(key, state), value);
        } else if constexpr (Relation == WHENLOCK_AT_MOST) {
            return detail::compare<std::less_equal<>>(detail::read_key(key, state), value);
        } else {
            // Before C++20, a type that has == need not have !=.
            return detail::compare<std::equal_to<>>(detail::read_key(key, state), value) == (Relation == WHENLOCK_EQUAL);
        }
    }
};

template <class Condition>
inline constexpr bool is_comparison = false;
template <class Key, class Target, uint32_t Fixed>
inline constexpr bool is_comparison<comparison<Key, Target, Fixed>> = true;

template <class Condition, class T>
bool is_met(Condition &condition, [[maybe_unused]] const T &state) {
    if constexpr (std::is_same_v<T, no_state> && !is_comparison<Condition>) {
        return bool(detail::call_locked(condition));
    } else {
        return bool(condition(state));
    }
}

template <uint32_t Relation, class Key, class Target>
auto keyed_on(Key key, Target target) {
    if constexpr (is_integer<Target> && sizeof(Target) <= sizeof(int64_t)) {
        auto bits = static_cast<int64_t>(target);
        return comparison<Key, integer, any_relation>{key, Relation, {bits, bits < 0 && std::is_unsigned_v<Target>}};
    } else {
        constexpr bool is_number = std::is_convertible_v<Target, int64_t> && !std::is_class_v<Target>;
        return comparison<Key, Target, is_number ? any_relation : Relation>{key, Relation, std::move(target)};
    }
}

template <class Target>
using if_movable = std::enable_if_t<std::is_move_constructible_v<Target>, int>;
template <class Target>
using if_immovable = std::enable_if_t<!std::is_move_constructible_v<Target>, int>;

}  // namespace detail

// The condition that is always true.
inline constexpr detail::always always{};

// The conditions `key(state) == target`, its opposite, `>= target` and `<= target`, to use in place of a
// guard. The two compare as their own types do, and integers by value even if only one is signed.
//
// Integers and enums are indexed: a leaver evaluates each key once, and finds an eligible waiter in
// O(log n). Anything else is an ordinary guard. A key must not throw.
//
// A region's key is a member pointer, as in `at_least(&stock::count, 3)`, or a lambda that captures nothing.
// A mutex's is the address of a variable, or a lambda that takes no argument. Waiters share a lambda if it
// has the same type and captures at most one pointer, reference or number, so give them all the same one.
template <class Key, class Target = int64_t, detail::if_movable<Target> = 0>
auto equal(Key key, Target target) {
    return detail::keyed_on<WHENLOCK_EQUAL>(key, std::move(target));
}
template <class Key, class Target = int64_t, detail::if_movable<Target> = 0>
auto not_equal(Key key, Target target) {
    return detail::keyed_on<WHENLOCK_NOT_EQUAL>(key, std::move(target));
}
template <class Key, class Target = int64_t, detail::if_movable<Target> = 0>
auto at_least(Key key, Target target) {
    return detail::keyed_on<WHENLOCK_AT_LEAST>(key, std::move(target));
}
template <class Key, class Target = int64_t, detail::if_movable<Target> = 0>
auto at_most(Key key, Target target) {
    return detail::keyed_on<WHENLOCK_AT_MOST>(key, std::move(target));
}

// A target that cannot be passed by value, such as an atomic, is read once, here.
template <class Key, class Target, detail::if_immovable<Target> = 0>
auto equal(Key key, const Target &target) {
    return detail::keyed_on<WHENLOCK_EQUAL>(key, detail::snapshot(target));
}
template <class Key, class Target, detail::if_immovable<Target> = 0>
auto not_equal(Key key, const Target &target) {
    return detail::keyed_on<WHENLOCK_NOT_EQUAL>(key, detail::snapshot(target));
}
template <class Key, class Target, detail::if_immovable<Target> = 0>
auto at_least(Key key, const Target &target) {
    return detail::keyed_on<WHENLOCK_AT_LEAST>(key, detail::snapshot(target));
}
template <class Key, class Target, detail::if_immovable<Target> = 0>
auto at_most(Key key, const Target &target) {
    return detail::keyed_on<WHENLOCK_AT_MOST>(key, detail::snapshot(target));
}

}  // namespace whenlock

#endif
