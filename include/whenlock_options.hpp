// What ends a wait: times, cancel tokens and the other options. This is part of whenlock.hpp.
#include "whenlock.hpp"

#ifndef WHENLOCK_OPTIONS_HPP
#define WHENLOCK_OPTIONS_HPP

namespace whenlock {
namespace detail {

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

using steady_time = std::chrono::steady_clock::time_point;

// A deadline of the library's, unless it is over a century away, which the other clock may not be able to add.
inline std::optional<steady_time> on_steady_clock(uint64_t end) noexcept {
    uint64_t now = whenlock_now();
    if (end > now && end - now > uint64_t(INT64_MAX / 2)) return std::nullopt;
    std::chrono::nanoseconds left(static_cast<int64_t>(end) - static_cast<int64_t>(now));
    return std::chrono::steady_clock::now() + std::chrono::ceil<steady_time::duration>(left);
}

// Calls `attempt(timeout_ns)`. The standard lets a wait time out only once the caller's own clock says so, and
// that clock may be slow or be set back, so this may take several attempts.
template <class Clock, class Duration, class Attempt>
whenlock_status until(std::chrono::time_point<Clock, Duration> time, Attempt attempt) {
    using wide = std::chrono::duration<long double, std::nano>;
    for (;;) {
        uint64_t left = detail::nanoseconds(wide(time.time_since_epoch()) - wide(Clock::now().time_since_epoch()));
        whenlock_status status = attempt(left);
        if (status != WHENLOCK_TIMEOUT || left == 0) return status;
    }
}

struct only_if {};
struct ordered {};
struct queued {};
struct nested {
    constexpr explicit nested(bool marks) noexcept : flag(marks ? WHENLOCK_NESTED : 0) {}
    uint32_t flag;
};

// How the other headers reach into the types of this one.
struct access;

template <class Kind, class... Limits>
using are_several = std::bool_constant<((std::is_same_v<Kind, std::decay_t<Limits>> + ... + 0) > 1)>;

template <class Several, std::enable_if_t<!Several::value, int> = 0>
void at_most_one(Several) noexcept {}
[[deprecated("only the last token of each type ends the wait")]] inline void at_most_one(std::true_type) noexcept {}

inline namespace WHENLOCK_FLAVOUR {
template <class T, class Condition>
class request;
}  // namespace WHENLOCK_FLAVOUR

}  // namespace detail

// An option: wait for the region but not for the guard, and fail with WHENLOCK_GUARD_FALSE.
inline constexpr detail::only_if only_if{};

// An option: this thread means to wait for a guard while it holds another region. See WHENLOCK_NESTED.
inline constexpr detail::nested nested{true};

// An option for a choice: take the first arm whose guard is true. See WHENLOCK_ORDERED.
inline constexpr detail::ordered ordered{};

// An option for a `waiter`: see WHENLOCK_QUEUED.
inline constexpr detail::queued queued{};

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

    // These sleep until the token is cancelled. The timed ones return whether it is.
    void wait() noexcept { (void)whenlock_token_wait(&token_, WHENLOCK_FOREVER); }
    template <class Rep, class Period>
    [[nodiscard]] bool wait_for(std::chrono::duration<Rep, Period> timeout) noexcept {
        return whenlock_token_wait(&token_, detail::nanoseconds(timeout)) == WHENLOCK_CANCELLED;
    }
    template <class Clock, class Duration>
    [[nodiscard]] bool wait_until(std::chrono::time_point<Clock, Duration> time) {
        return detail::until(time, [this](uint64_t left) { return whenlock_token_wait(&token_, left); }) == WHENLOCK_CANCELLED;
    }

    // When it cancels itself, if it or an ancestor has a deadline.
    std::optional<std::chrono::steady_clock::time_point> deadline() const noexcept {
        uint64_t end = WHENLOCK_FOREVER;
        whenlock_token_deadline(&token_, &end);
        return detail::on_steady_clock(end);
    }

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
    static void set(options &self, detail::nested mark) { self.native_.flags |= mark.flag; }
    static void set(options &self, detail::ordered) { self.native_.flags |= WHENLOCK_ORDERED; }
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

    bool are_none() const noexcept {
#ifdef __cpp_lib_jthread
        if (stop_.stop_possible()) return false;
#endif
        return (native_.timeout_ns & native_.deadline_ns) == WHENLOCK_FOREVER && !native_.token && !native_.flags;
    }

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

}  // namespace whenlock

#endif
