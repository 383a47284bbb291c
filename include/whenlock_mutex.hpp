// A mutex that can wait for a condition, for state that is kept beside its lock. This is part of whenlock.hpp.
//
//     std::lock_guard lock(mutex_);
//     mutex_.await([this] { return !jobs_.empty(); });
#include "whenlock.hpp"

#ifndef WHENLOCK_MUTEX_HPP
#define WHENLOCK_MUTEX_HPP

namespace whenlock {
namespace detail {

[[noreturn]] inline void die_of_misuse(const char *what) noexcept {
    std::fprintf(stderr, "%s\n", what);
    std::abort();
}

inline namespace WHENLOCK_FLAVOUR {

// Reports a failure as the standard's mutexes do.
[[noreturn]] inline void refuse(whenlock_status status) {
    const char *what = status == WHENLOCK_DEADLOCK   ? "whenlock: this thread already holds the mutex"
                       : status == WHENLOCK_NOT_HELD ? "whenlock: this thread does not hold the mutex"
                                                     : whenlock_strerror(status);
#ifdef WHENLOCK_THROWS
    auto code = status == WHENLOCK_DEADLOCK ? std::errc::resource_deadlock_would_occur : std::errc::operation_not_permitted;
    throw std::system_error(std::make_error_code(code), what);
#else
    die_of_misuse(what);
#endif
}

}  // namespace WHENLOCK_FLAVOUR
}  // namespace detail

// It does all that std::shared_timed_mutex does, and waits for conditions with no condition variable. A
// condition is a guard that takes no argument, or `always`, or comes from equal(), not_equal(), at_least() or
// at_most(). Whichever thread unlocks may run it, so it reads only what the mutex protects, and changes nothing.
//
// Locking it twice throws std::system_error, or aborts under -fno-exceptions. Its destructor is trivial, so a
// static one works until the process ends. A template's `refuse` gives each flavour its own copy: leave it out.
class WHENLOCK_ANALYSIS(capability("mutex")) mutex {
public:
    constexpr mutex() noexcept = default;
    // For whenlock::fair, or engine::rem, which refuses readers. A static one must not be used before this has run.
    explicit mutex(engine algorithm) noexcept { whenlock_init(&region_, static_cast<uint32_t>(algorithm)); }
    mutex(const mutex &) = delete;
    mutex &operator=(const mutex &) = delete;

    template <auto refuse = detail::refuse>
    WHENLOCK_ANALYSIS(acquire_capability()) void lock() {
        if (auto status = whenlock_enter(&region_, nullptr, nullptr)) refuse(status);
    }

    // It aborts unless this thread holds the mutex.
    WHENLOCK_ANALYSIS(release_capability()) void unlock() noexcept { leave(); }

    // The `try` calls fail at once for a thread that holds the mutex already.
    [[nodiscard]] WHENLOCK_ANALYSIS(try_acquire_capability(true)) bool try_lock() noexcept { return enter(0, 0) == WHENLOCK_OK; }

    template <class Rep, class Period>
    [[nodiscard]] WHENLOCK_ANALYSIS(try_acquire_capability(true)) bool try_lock_for(const std::chrono::duration<Rep, Period> &timeout) {
        return enter(0, detail::nanoseconds(timeout)) == WHENLOCK_OK;
    }

    template <class Clock, class Duration>
    [[nodiscard]] WHENLOCK_ANALYSIS(try_acquire_capability(true)) bool try_lock_until(const std::chrono::time_point<Clock, Duration> &time) {
        return detail::until(time, [this](uint64_t left) { return enter(0, left); }) == WHENLOCK_OK;
    }

    // The same for readers.

    template <auto refuse = detail::refuse>
    WHENLOCK_ANALYSIS(acquire_shared_capability()) void lock_shared() {
        if (auto status = detail::share(&region_)) refuse(status);
    }

    WHENLOCK_ANALYSIS(release_shared_capability()) void unlock_shared() noexcept { leave(); }

    [[nodiscard]] WHENLOCK_ANALYSIS(try_acquire_shared_capability(true)) bool try_lock_shared() noexcept {
        return enter(WHENLOCK_READ, 0) == WHENLOCK_OK;
    }

    template <class Rep, class Period>
    [[nodiscard]] WHENLOCK_ANALYSIS(try_acquire_shared_capability(true)) bool try_lock_shared_for(const std::chrono::duration<Rep, Period> &timeout) {
        return enter(WHENLOCK_READ, detail::nanoseconds(timeout)) == WHENLOCK_OK;
    }

    template <class Clock, class Duration>
    [[nodiscard]] WHENLOCK_ANALYSIS(try_acquire_shared_capability(true)) bool try_lock_shared_until(const std::chrono::time_point<Clock, Duration> &time) {
        return detail::until(time, [this](uint64_t left) { return enter(WHENLOCK_READ, left); }) == WHENLOCK_OK;
    }

    // Locks once the condition holds. If its guard throws, the mutex is not held. `mark` may be whenlock::nested.
    template <class Condition, auto refuse = detail::refuse>
    WHENLOCK_ANALYSIS(acquire_capability()) void lock_when(Condition condition, detail::nested mark = detail::nested(false)) {
        enter_when(0, condition, options(mark));
    }

    template <class Condition, auto refuse = detail::refuse>
    WHENLOCK_ANALYSIS(acquire_shared_capability()) void lock_shared_when(Condition condition, detail::nested mark = detail::nested(false)) {
        enter_when(WHENLOCK_READ, condition, options(mark));
    }

    // With limits, these return whether they have locked.
    template <class Condition>
    [[nodiscard]] WHENLOCK_ANALYSIS(try_acquire_capability(true)) bool lock_when(Condition condition, const options &limits) {
        return enter_when(0, condition, limits);
    }

    template <class Condition>
    [[nodiscard]] WHENLOCK_ANALYSIS(try_acquire_shared_capability(true)) bool lock_shared_when(Condition condition, const options &limits) {
        return enter_when(WHENLOCK_READ, condition, limits);
    }

    // Unlocks until the condition holds. It always comes back holding the mutex as before, alone or shared.
    template <class Condition, auto refuse = detail::refuse>
    WHENLOCK_ANALYSIS(requires_shared_capability(this)) void await(Condition condition, detail::nested mark = detail::nested(false)) {
        step_out(condition, options(mark));
    }

    // It returns false if a limit has ended the wait.
    template <class Condition>
    [[nodiscard]] WHENLOCK_ANALYSIS(requires_shared_capability(this)) bool await(Condition condition, const options &limits) {
        return step_out(condition, limits);
    }

    // Runs `body()` with the mutex held, and never waits. It is as region::post.
    template <class Body, auto send = detail::post<Body>>
    void post(Body body) {
        send(&region_, std::move(body));
    }

    // Aborts unless this thread holds the mutex alone, or is running one of its guards. It takes no lock.
    WHENLOCK_ANALYSIS(assert_capability()) void assert_held() const noexcept {
        whenlock_info info = detail::inspect(&region_);
        if (!info.held_by_me) detail::die_of_misuse("whenlock: assert_held: this thread does not hold the mutex");
        if (info.read_by_me && !detail::testing::is_going_on()) detail::die_of_misuse("whenlock: assert_held: this thread only shares the mutex");
    }

    // The same, but a shared hold will do.
    WHENLOCK_ANALYSIS(assert_shared_capability()) void assert_held_shared() const noexcept {
        if (!detail::inspect(&region_).held_by_me) detail::die_of_misuse("whenlock: assert_held_shared: this thread does not hold the mutex");
    }

    // For the C API. After whenlock_configure, the mutex needs whenlock_destroy.
    whenlock_t *native_handle() noexcept { return &region_; }

private:
    whenlock_status enter(uint32_t flags, uint64_t timeout_ns) noexcept {
        if (flags == 0) return whenlock_enter_for(&region_, nullptr, nullptr, timeout_ns);
        whenlock_options native = WHENLOCK_OPTIONS_INIT;
        native.flags = flags, native.timeout_ns = timeout_ns;
        return whenlock_enter_with(&region_, nullptr, nullptr, &native);
    }

    // Another thread may destroy the mutex as soon as it is free, so nothing here may touch it afterwards.
    void leave() noexcept {
        auto status = whenlock_leave(&region_);
        if (status == WHENLOCK_NOT_HELD) detail::die_of_misuse("whenlock: unlock: this thread does not hold the mutex");
        if (status) detail::die(status);
    }

    template <class Condition>
    bool enter_when(uint32_t flags, Condition &condition, const options &limits) {
        detail::request<detail::no_state, Condition> request(nothing, condition);
        auto status = request.enter(&region_, flags, limits);
        if (request.is_full() && status == WHENLOCK_OK) leave();
        return conclude(request, status);
    }

    template <class Condition>
    bool step_out(Condition &condition, const options &limits) {
        detail::request<detail::no_state, Condition> request(nothing, condition);
        auto status = request.submit(limits, [&](whenlock_guard_fn guard, whenlock_options &native) {
            return whenlock_await_with(&region_, guard, std::addressof(request), &native);
        });
        return conclude(request, status);
    }

    static bool conclude(const detail::exception_slot &thrown, whenlock_status status) {
        thrown.rethrow();
        if (status == WHENLOCK_TIMEOUT || status == WHENLOCK_CANCELLED || status == WHENLOCK_GUARD_FALSE) return false;
        if (status) detail::refuse(status);
        return true;
    }

    static constexpr detail::no_state nothing{};

    whenlock_t region_ = WHENLOCK_INIT;
};

}  // namespace whenlock

#endif
