// whenlock for C++17: conditional critical regions that own their state.
//
//     whenlock::region<std::deque<job>> jobs;
//     auto held = jobs.when([](const auto &q) { return !q.empty(); });
//     job next = std::move(held->front());
//     held->pop_front();
//
// whenlock.h has the promises, and the rules for guards. No way into a single region allocates,
// except to throw. This header brings in whenlock_several.hpp, for when_all and choose, and
// whenlock_waiter.hpp, for event loops.
//
// A call that cannot enter does not throw. It returns a `held` or a `result` that converts to false,
// and whose status() says why. Using the state or the value of one throws whenlock::error, or aborts
// under -fno-exceptions. An exception from a guard or a body reaches the caller that supplied it,
// whichever thread ran it, with the region released.
#ifndef WHENLOCK_HPP
#define WHENLOCK_HPP

#include <atomic>
#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <exception>
#include <functional>
#include <iterator>
#include <limits>
#include <memory>
#include <optional>
#include <string>
#include <thread>
#include <tuple>
#include <type_traits>
#include <utility>

// Features are tested by their own macros, because MSVC's __cplusplus is 199711 by default.
#if __has_include(<version>)
#include <version>
#endif
#ifdef __cpp_lib_jthread
#include <stop_token>
#endif
#if defined __cpp_exceptions || defined _CPPUNWIND
#define WHENLOCK_THROWS
#endif

#ifdef _WIN32
// As in windows.h, whose macros this header must not force on its users.
extern "C" __declspec(dllimport) void *__stdcall RtlPcToFileHeader(void *, void **);
#elif __has_include(<dlfcn.h>)
#include <dlfcn.h>
#endif
#if defined __GLIBC__ && defined __linux__ && !defined __arm__ && __has_include(<unwind.h>)
#include <sys/syscall.h>
#include <unwind.h>
#define WHENLOCK_SEES_EXIT
#endif
#ifdef __SANITIZE_THREAD__
#define WHENLOCK_TSAN
#elif defined __has_feature
#if __has_feature(thread_sanitizer)
#define WHENLOCK_TSAN
#endif
#endif

#include "whenlock.h"

// Some layouts depend on the compiler's flags. Each set of flags has a namespace of its own for those,
// so that one program can mix them. A release that changes such a layout changes the number, and so does
// one that adds to whenlock_options, which `options` contains.
#if defined __cpp_lib_jthread && defined WHENLOCK_THROWS
#define WHENLOCK_FLAVOUR v2_stop_throw
#elif defined __cpp_lib_jthread
#define WHENLOCK_FLAVOUR v2_stop
#elif defined WHENLOCK_THROWS
#define WHENLOCK_FLAVOUR v2_throw
#else
#define WHENLOCK_FLAVOUR v2
#endif

// The other types keep their names and layouts, so that code built with different releases can share a
// region. A function whose meaning differs from the first release's has a symbol of its own, so that the
// linker cannot put one in place of the other.
#ifdef __GNUC__
#define WHENLOCK_REVISED [[gnu::abi_tag("v2")]]
#else
#define WHENLOCK_REVISED
#endif

// Marks a function whose result may be used only while its object lives.
#if __has_cpp_attribute(clang::lifetimebound)
#define WHENLOCK_BORROWS [[clang::lifetimebound]]
#elif __has_cpp_attribute(msvc::lifetimebound)
#define WHENLOCK_BORROWS [[msvc::lifetimebound]]
#else
#define WHENLOCK_BORROWS
#endif

// GCC has no such attribute. It has to see through the call instead, in held::borrow.
#if defined __GNUC__ && !defined __clang__ && defined __OPTIMIZE__
#define WHENLOCK_SEE_THROUGH [[gnu::always_inline]]
#else
#define WHENLOCK_SEE_THROUGH
#endif

namespace whenlock {

enum class engine : uint32_t { relay = 0, rem = WHENLOCK_REM };

// Thrown on using the state or the value of a call that failed, and on a broken invariant.
class error : public std::exception {
public:
    explicit error(whenlock_status status) noexcept : status_(status) {}
    whenlock_status status() const noexcept { return status_; }
    const char *what() const noexcept override { return whenlock_strerror(status_); }

private:
    whenlock_status status_;
};

namespace detail {

[[noreturn]] inline void die(whenlock_status status) {
    std::fprintf(stderr, "whenlock: %s\n", whenlock_strerror(status));
    std::abort();
}

// Ending the life of a static region or token. exit() does that while other threads still run.

#if defined __ELF__ && !defined DLFO_STRUCT_HAS_EH_DBASE
// The linker puts these at the two ends of each executable and shared library.
[[gnu::weak, gnu::visibility("hidden")]] extern const char image_start __asm__("__ehdr_start");
[[gnu::weak, gnu::visibility("hidden")]] extern const char image_end __asm__("_end");
#endif

// Whether `object` is part of the program's image, and so keeps its memory after its destructor.
inline bool is_static([[maybe_unused]] void *object) noexcept {
#if defined _WIN32
    void *image;
    return RtlPcToFileHeader(object, &image) != nullptr;
#elif defined DLFO_STRUCT_HAS_EH_DBASE
    dl_find_object image;
    return _dl_find_object(object, &image) == 0;
#elif defined __ELF__
    std::less<const void *> before;
    return &image_start && before(&image_start, object) && before(object, &image_end);
#elif defined __APPLE__
    Dl_info image;
    return dladdr(object, &image) != 0;
#else
    return false;
#endif
}

enum class answer { no, yes, unknown };

#ifdef WHENLOCK_SEES_EXIT
// Whether this thread is running exit(). Only its stack tells: no handler can be registered so as to run
// before every destructor. A frame without unwind tables, as in dlclose, hides the rest of the stack.
inline answer is_exiting() noexcept {
    struct walk {
        uintptr_t exit;
        answer found;
    } stack{reinterpret_cast<uintptr_t>(&std::exit), answer::unknown};
    // In a program that is not position-independent, that address may be a stub's.
#if __GLIBC_PREREQ(2, 34)
    if (void *real = dlsym(RTLD_NEXT, "exit")) stack.exit = reinterpret_cast<uintptr_t>(real);
#elif !defined __PIC__
    return answer::unknown;
#endif
    _Unwind_Trace_Fn visit = [](_Unwind_Context *frame, void *ctx) {
        auto &self = *static_cast<walk *>(ctx);
        if (_Unwind_GetIP(frame) == 0) {
            self.found = answer::no;
        } else if (_Unwind_GetRegionStart(frame) == self.exit) {
            self.found = answer::yes;
        }
        return self.found == answer::unknown ? _URC_NO_REASON : _URC_END_OF_STACK;
    };
    _Unwind_Backtrace(visit, &stack);
    return stack.found;
}

// As in unistd.h, whose names this header must not force on its users.
long system_call(long number, ...) noexcept __asm__("syscall");
#else
inline answer is_exiting() noexcept { return answer::unknown; }
#endif

// Whether it may be exit() that destroys `object`, and not, say, the reset of a static std::optional.
inline bool ends_with_process(void *object) noexcept { return is_static(object) && is_exiting() != answer::no; }

// The regions that exit() has closed, so as to destroy their states. Other threads did not ask for that,
// so they are held back, and as a rule the process ends first. They cannot be held for good, because a
// later destructor may join them.
class closing_time {
public:
    // Returns whether nobody can reach the state any more.
    static bool close(whenlock_t *region) noexcept {
        is_closer_ = true;
        if (is_exiting() == answer::yes) is_certain_ = true;
        if (!inspect(region).closed) quiet_until_ = whenlock_now() + quiet_ns, slot_of(region) = region;
        whenlock_close(region);
        for (uint64_t start = whenlock_now();; pause()) {
            // A wait from inside takes the region before it stops counting as a waiter.
            whenlock_info before = inspect(region), after = inspect(region);
            if (after.held_by_me) return !after.read_by_me;
            if (!before.held && before.waiting == 0 && !after.held) return true;
            if (whenlock_now() - start > patience_ns) return false;
        }
    }

    static bool holds_back(const whenlock_t *region, whenlock_status status) noexcept {
        return status == WHENLOCK_CLOSED && slot_of(region) == region && !is_closer_ && whenlock_now() < quiet_until_;
    }

    static void hold_back(const whenlock_t *region, whenlock_status status) noexcept {
        while (holds_back(region, status)) pause();
    }

    // Call this before `status` is thrown or aborted on. A thread that took its entry for granted must
    // not cost the process its status and its output, so if nothing catches, only that thread ends.
    static void spare_process([[maybe_unused]] whenlock_status status) noexcept {
#ifdef WHENLOCK_SEES_EXIT
        if (status != WHENLOCK_CLOSED || !is_certain_ || is_closer_) return;
        is_late_ = true;
        auto previous = std::set_terminate(on_terminate);
        if (previous != on_terminate) previous_ = previous;
#endif
    }

    static void end_thread_if_late() noexcept {
#if defined WHENLOCK_SEES_EXIT && !defined WHENLOCK_TSAN
        // pthread_exit would unwind, which std::terminate forbids. ThreadSanitizer does not see a thread
        // end in this way, and would wait for it for ever.
        if (is_late_) system_call(SYS_exit, 0);
#endif
    }

private:
    // Long enough for a holder that was only preempted, and too short to be noticed at exit.
    static constexpr uint64_t patience_ns = 100'000'000;
    // It outlasts that, and leaves time for the destructors that follow.
    static constexpr uint64_t quiet_ns = 250'000'000;

    static void pause() noexcept { std::this_thread::sleep_for(std::chrono::milliseconds(1)); }

    static whenlock_info inspect(const whenlock_t *region) noexcept {
        whenlock_info info = WHENLOCK_INFO_INIT;
        whenlock_inspect(region, &info);
        return info;
    }

    // If another region takes the slot, callers of this one merely hear of its closing sooner.
    static std::atomic<const whenlock_t *> &slot_of(const whenlock_t *region) noexcept {
        static std::atomic<const whenlock_t *> slots[61];
        return slots[reinterpret_cast<uintptr_t>(region) % std::size(slots)];
    }

    [[noreturn]] static void on_terminate() noexcept {
        end_thread_if_late();
        if (std::terminate_handler previous = previous_) previous();
        std::abort();
    }

    static inline std::atomic<uint64_t> quiet_until_{0};
    static inline std::atomic<bool> is_certain_{false};
    static inline std::atomic<std::terminate_handler> previous_{nullptr};
    static inline thread_local bool is_closer_ = false, is_late_ = false;
};

inline namespace WHENLOCK_FLAVOUR {

// Keeps an exception from a callback until its owner can throw it.
class exception_slot {
public:
    // A guard that throws counts as true, so that its owner wakes.
    template <class Guard>
    bool passes(Guard guard) noexcept {
        bool holds = false;
        if (!is_full()) catching([&] { holds = bool(guard()); });
        return holds || is_full();
    }

#ifdef WHENLOCK_THROWS
    template <class F>
    void catching(F &&work) noexcept {
        try {
            work();
        } catch (...) {
            caught_ = std::current_exception();
        }
    }
    bool is_full() const noexcept { return bool(caught_); }
    void rethrow() const {
        if (caught_) std::rethrow_exception(caught_);
    }

private:
    std::exception_ptr caught_;
#else
    template <class F>
    void catching(F &&work) noexcept {
        work();
    }
    bool is_full() const noexcept { return false; }
    void rethrow() const {}
#endif
};

[[noreturn]] inline void fail(whenlock_status status) {
    closing_time::spare_process(status);
#ifdef WHENLOCK_THROWS
    throw error(status);
#else
    closing_time::end_thread_if_late();
    die(status);
#endif
}

inline void require(whenlock_status status) {
    if (status != WHENLOCK_OK) fail(status);
}

template <class T, class Condition>
class request;

}  // namespace WHENLOCK_FLAVOUR

// Rounds up, saturates, and takes a negative time as none.
template <class Rep, class Period>
uint64_t nanoseconds(std::chrono::duration<Rep, Period> time) noexcept {
    long double exact = std::chrono::duration<long double, std::nano>(time).count();
    if (!(exact > 0)) return 0;
    if (exact >= 0x1p63L) return WHENLOCK_FOREVER;
    auto whole = static_cast<uint64_t>(exact);
    return whole + (whole < exact);
}

template <class Clock, class Duration>
WHENLOCK_REVISED uint64_t deadline(std::chrono::time_point<Clock, Duration> time) noexcept {
    using wide = std::chrono::duration<long double, std::nano>;
    wide then = time.time_since_epoch(), now = Clock::now().time_since_epoch();
    // Where long double is only a double, a date is rounded by hundreds of nanoseconds. Never be early.
    wide rounding = (std::chrono::abs(then) + std::chrono::abs(now)) * std::numeric_limits<long double>::epsilon();
    uint64_t left = detail::nanoseconds(then - now + rounding);
    return left == WHENLOCK_FOREVER ? left : whenlock_now() + left;
}

// Comparing a key with its target.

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

// A key as a C callback whose context is the state. It is the same for every target, so waiters share it.
template <class T, class Key>
int64_t clamped_key(void *state) noexcept {
    return detail::clamped(detail::call_empty<Key>(*static_cast<const T *>(state)));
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
        using key_type = std::decay_t<std::invoke_result_t<const Key &, const T &>>;
        if constexpr (are_integers<key_type, std::conditional_t<std::is_same_v<Target, integer>, int64_t, Target>>) {
            // Clamping a key does not change how it stands to a target that is between the two ends.
            int64_t wanted = detail::with_value(target, [](auto value) { return detail::clamped(value); });
            if (wanted == INT64_MIN || wanted == INT64_MAX) return false;
            native.key = detail::clamped_key<T, Key>;
            native.key_ctx = const_cast<void *>(static_cast<const void *>(std::addressof(state)));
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
            return detail::compare<std::greater_equal<>>(key(state), value);
        } else if constexpr (Relation == WHENLOCK_AT_MOST) {
            return detail::compare<std::less_equal<>>(key(state), value);
        } else {
            // Before C++20, a type that has == need not have !=.
            return detail::compare<std::equal_to<>>(key(state), value) == (Relation == WHENLOCK_EQUAL);
        }
    }
};

template <uint32_t Relation, class Key, class Target>
auto keyed_on(Key key, Target target) {
    static_assert(std::is_empty_v<Key>, "a key is a lambda that captures nothing");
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

struct always {};
struct only_if {};
struct queued {};

// How the other headers reach into the types of this one.
struct access;

template <class Kind, class... Limits>
using are_several = std::bool_constant<((std::is_same_v<Kind, std::decay_t<Limits>> + ... + 0) > 1)>;

template <class Several, std::enable_if_t<!Several::value, int> = 0>
void at_most_one(Several) noexcept {}
[[deprecated("only the last token of each type ends the wait")]] inline void at_most_one(std::true_type) noexcept {}

// An invariant as a C callback whose context is the state.
template <class T, class Invariant>
bool invariant_on(void *state) noexcept {
    static_assert(std::is_empty_v<Invariant>, "an invariant is a lambda that captures nothing");
    return bool(detail::call_empty<Invariant>(*static_cast<const T *>(state)));
}

// Reporting, in check mode, a failed entry that the program takes for a success.

// The library's test of WHENLOCK_CHECK. Each thread makes it for itself, because Helgrind and DRD would
// take the first use of a shared answer for a race.
inline bool is_checking() noexcept {
#ifdef _MSC_VER
#pragma warning(suppress : 4996)
#endif
    static thread_local const char *const value = std::getenv("WHENLOCK_CHECK");
    static thread_local const bool is_on = value && *value && *value != '0';
    return is_on;
}

// A thread's failed entries since it last looked at one. One look answers for them all, because
// `if (!first || !second)` need not look at the second.
class failures {
public:
    static failures &of_this_thread() noexcept {
        static thread_local failures mine;
        return mine;
    }

    // The name is copied, because a `held` that failed may outlive its region.
    void add(const whenlock_t *region) noexcept {
        whenlock_info info = WHENLOCK_INFO_INIT;
        whenlock_inspect(region, &info);
        unseen_++, statements_++, latest_ = region;
        std::size_t length = 0;
        for (const char *at = info.name; at && *at && length + sizeof "\\xff" <= sizeof name_; at++) {
            auto byte = static_cast<unsigned char>(*at);
            bool is_plain = byte >= ' ' && byte <= '~' && byte != '"' && byte != '\\';
            length += static_cast<std::size_t>(std::snprintf(name_ + length, sizeof name_ - length, is_plain ? "%c" : "\\x%02x", byte));
        }
        name_[length] = 0;
    }

    void end_statement() noexcept { statements_--; }
    void look() noexcept { unseen_ = 0; }

    // A `held` that ends within the statement that made it, as in `(void)r.when(ready)`, protects nothing.
    void drop(const whenlock_t *region, whenlock_status status) noexcept {
        if (unseen_ == 0) return;
        unseen_--;
        if (statements_ == 0 && std::uncaught_exceptions() == 0 && is_new(region)) report(region, status);
    }

private:
    static bool is_new(const whenlock_t *region) noexcept {
        static std::atomic<const whenlock_t *> reported[61];
        return reported[reinterpret_cast<uintptr_t>(region) % std::size(reported)].exchange(region) != region;
    }

    void report(const whenlock_t *region, whenlock_status status) const noexcept {
        char title[sizeof name_ + 2];
        if (region == latest_ && *name_) {
            std::snprintf(title, sizeof title, "\"%s\"", name_);
        } else {
            std::snprintf(title, sizeof title, "%p", static_cast<const void *>(region));
        }
        std::fprintf(stderr, "whenlock: an entry to region %s failed and was never tested, so the code after it ran outside the region: %s\n",
                     title, whenlock_strerror(status));
    }

    int unseen_ = 0;
    int statements_ = 0;  // that have had a failure, and are still running
    const whenlock_t *latest_ = nullptr;
    char name_[128] = {};
};

// As a default argument, this lives exactly as long as the caller's statement.
class statement {
public:
    ~statement() {
        if (has_failed_) failures::of_this_thread().end_statement();
    }

    void fail(const whenlock_t *region) const noexcept {
        has_failed_ = is_checking();
        if (has_failed_) failures::of_this_thread().add(region);
    }

private:
    mutable bool has_failed_ = false;
};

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

}  // namespace detail

// The condition that is always true.
inline constexpr detail::always always{};

// An option: wait for the region but not for the guard, and fail with WHENLOCK_GUARD_FALSE.
inline constexpr detail::only_if only_if{};

// An option for a `waiter`: see WHENLOCK_QUEUED.
inline constexpr detail::queued queued{};

// The conditions `key(state) == target`, its opposite, `>= target` and `<= target`, to use in place of a
// guard. The two compare as their own types do, and integers by value even if only one is signed.
//
// Integers and enums are indexed: a leaver evaluates each key once, and finds an eligible waiter in
// O(log n). Anything else is an ordinary guard. A key captures nothing and must not throw. Waiters share
// it if it has the same type, so give them all one lambda.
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

// Ends any number of waits, on any number of regions. It must outlive those waits and its children.
class cancel_token {
public:
    explicit cancel_token(cancel_token *parent = nullptr) noexcept { init(parent, WHENLOCK_FOREVER); }
    template <class Clock, class Duration>
    WHENLOCK_REVISED cancel_token(cancel_token *parent, std::chrono::time_point<Clock, Duration> deadline) noexcept {
        init(parent, detail::deadline(deadline));
    }
    cancel_token(const cancel_token &) = delete;
    cancel_token &operator=(const cancel_token &) = delete;
    // Destroying a token that is in use aborts, unless it is static and the process exits. Then it goes
    // on working.
    WHENLOCK_REVISED ~cancel_token() {
        auto status = whenlock_token_destroy(&token_);
        if (status && !detail::ends_with_process(this)) detail::die(status);
    }

    void cancel() noexcept { whenlock_token_cancel(&token_); }
    bool is_cancelled() const noexcept { return whenlock_token_status(&token_) != WHENLOCK_OK; }
    whenlock_token_t *native_handle() noexcept { return &token_; }

private:
    void init(cancel_token *parent, uint64_t deadline) noexcept {
        whenlock_token_init(&token_, parent ? &parent->token_ : nullptr, deadline);
    }

    whenlock_token_t token_;
};

template <class T>
class region;

inline namespace WHENLOCK_FLAVOUR {

// What ends a wait. A duration, a time point or a token converts to it, and so does a braced list of
// them: `jobs.when(ready, {100ms, stop})`. Of several times, the earliest counts.
class options {
    static void lower(uint64_t &limit, uint64_t to) noexcept { limit = to < limit ? to : limit; }

    template <class Rep, class Period>
    static void set(options &self, std::chrono::duration<Rep, Period> timeout) {
        lower(self.native_.timeout_ns, detail::nanoseconds(timeout));
    }
    template <class Clock, class Duration>
    static void set(options &self, std::chrono::time_point<Clock, Duration> deadline) {
        lower(self.native_.deadline_ns, detail::deadline(deadline));
    }
    static void set(options &self, cancel_token &token) { self.native_.token = token.native_handle(); }
    static void set(options &self, detail::only_if) { self.native_.flags |= WHENLOCK_ONLY_IF; }
    static void set(options &self, detail::queued) { self.native_.flags |= WHENLOCK_QUEUED; }
#ifdef __cpp_lib_jthread
    static void set(options &self, std::stop_token stop) { self.stop_ = std::move(stop); }
    std::stop_token stop_;
#endif
    whenlock_options native_ = WHENLOCK_OPTIONS_INIT;

public:
    template <class... Limits, class = std::void_t<decltype(set(std::declval<options &>(), std::declval<Limits>()))...>>
    options(Limits &&...limits) {
        detail::at_most_one(detail::are_several<cancel_token, Limits...>());
#ifdef __cpp_lib_jthread
        detail::at_most_one(detail::are_several<std::stop_token, Limits...>());
#endif
        (set(*this, std::forward<Limits>(limits)), ...);
    }

private:
    template <class, class>
    friend class detail::request;
    template <class>
    friend class whenlock::region;
    friend struct detail::access;

    // Calls `call` with the C options.
    template <class Call>
    whenlock_status with_native(Call call) const {
        whenlock_options native = native_;
#ifdef __cpp_lib_jthread
        if (stop_.stop_possible()) {
            whenlock_token_t token;
            whenlock_token_init(&token, native.token, WHENLOCK_FOREVER);
            native.token = &token;
            auto status = [&] {
                std::stop_callback forward(stop_, [&token] { whenlock_token_cancel(&token); });
                return call(native);
            }();
            whenlock_token_destroy(&token);
            return status;
        }
#endif
        return call(native);
    }
};

}  // namespace WHENLOCK_FLAVOUR

namespace detail {
inline namespace WHENLOCK_FLAVOUR {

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

private:
    static bool test(void *ctx) {
        auto *self = static_cast<request *>(ctx);
        return self->passes([self] { return self->condition_(self->state_); });
    }

    // A shared evaluation that throws leaves the exception with the oldest waiter, which is also the one
    // that it lets in. The others are tested again after that, and get exceptions of their own.
    template <class Guard>
    whenlock_guard_fn prepare(const Guard &, whenlock_options &native) {
        if (std::is_empty_v<Guard>) native.flags |= WHENLOCK_SAME_GUARD;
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
    WHENLOCK_REVISED ~region() noexcept(std::is_nothrow_destructible_v<T>) {
        if (detail::ends_with_process(this)) {
            if (std::is_trivially_destructible_v<T> || !detail::closing_time::close(&region_)) return;
        } else if (auto status = whenlock_destroy(&region_)) {
            detail::die(status);
        }
        detail::destroy(state_);
    }

    // `caller` is for check mode. Leave it out.
    held<T> enter(const options &limits = {}, const detail::statement &caller = {}) { return when(always, limits, caller); }

    template <class Condition>
    held<T> when(Condition condition, const options &limits = {}, const detail::statement &caller = {}) {
        return enter_as<T>(condition, limits, caller);
    }

    // Enters together with other readers.
    held<const T> read(const options &limits = {}, const detail::statement &caller = {}) { return read(always, limits, caller); }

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

    // Waits until the guard of one of the pairs is true, runs that body on this thread, and gives a
    // `result` with its index. Where several guards are true, none is starved.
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

    whenlock_info inspect() const noexcept {
        whenlock_info info = WHENLOCK_INFO_INIT;
        whenlock_inspect(&region_, &info);
        return info;
    }

    // For the C API, and for other languages.
    whenlock_t *native_handle() noexcept { return &region_; }

private:
    friend struct detail::access;

    template <class R>
    result<R> conclude(const detail::exception_slot &slot, result<R> &&out) {
        detail::closing_time::hold_back(&region_, out.status_);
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

    template <class Seen, class Condition>
    held<Seen> enter_as(Condition &condition, const options &limits, const detail::statement &caller) {
        detail::request<T, Condition> request(state_, condition);
        auto status = request.submit(limits, [&](whenlock_guard_fn guard, whenlock_options &native) {
            native.flags |= std::is_const_v<Seen> ? WHENLOCK_READ : 0;
            return whenlock_enter_with(&region_, guard, std::addressof(request), &native);
        });
        detail::closing_time::hold_back(&region_, status);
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

#include "whenlock_several.hpp"
#include "whenlock_waiter.hpp"

#undef WHENLOCK_BORROWS
#undef WHENLOCK_FLAVOUR
#undef WHENLOCK_REVISED
#undef WHENLOCK_SEES_EXIT
#undef WHENLOCK_SEE_THROUGH
#undef WHENLOCK_THROWS
#undef WHENLOCK_TSAN

#endif
