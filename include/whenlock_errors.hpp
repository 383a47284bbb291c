// How failures and exceptions reach the caller. This is part of whenlock.hpp.
#include "whenlock.hpp"

#ifndef WHENLOCK_ERRORS_HPP
#define WHENLOCK_ERRORS_HPP

namespace whenlock {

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

}  // namespace WHENLOCK_FLAVOUR

// Reporting, in check mode, a failed entry that the program takes for a success.

// The library's test of WHENLOCK_CHECK. Each thread makes it for itself, because Helgrind and DRD would
// take the first use of a shared answer for a race.
WHENLOCK_SELDOM inline bool is_checking() noexcept {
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
    WHENLOCK_SELDOM void add(const whenlock_t *region) noexcept {
        unseen_++, statements_++, latest_ = region;
        std::size_t length = 0;
        for (const char *at = inspect(region).name; at && *at && length + sizeof "\\xff" <= sizeof name_; at++) {
            auto byte = static_cast<unsigned char>(*at);
            bool is_plain = byte >= ' ' && byte <= '~' && byte != '"' && byte != '\\';
            length += static_cast<std::size_t>(std::snprintf(name_ + length, sizeof name_ - length, is_plain ? "%c" : "\\x%02x", byte));
        }
        name_[length] = 0;
    }

    void end_statement() noexcept { statements_--; }
    void look() noexcept { unseen_ = 0; }

    // A `held` that ends within the statement that made it, as in `(void)r.when(ready)`, protects nothing.
    WHENLOCK_SELDOM void drop(const whenlock_t *region, whenlock_status status) noexcept {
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

}  // namespace detail
}  // namespace whenlock

#endif
