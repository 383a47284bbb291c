// Waiting for a region from an event loop, which cannot block. This is part of whenlock.hpp.
//
//     whenlock::waiter ready(jobs, has_job);
//     loop.on_readable(ready.fd(), [&] {
//         if (auto held = ready.try_enter()) held->pop_front();
//     });
#include "whenlock.hpp"

#ifndef WHENLOCK_WAITER_HPP
#define WHENLOCK_WAITER_HPP

namespace whenlock {
namespace detail {
inline namespace WHENLOCK_FLAVOUR {

// The part of a waiter that other threads use, and that therefore does not move.
class standing_wait {
public:
    standing_wait() = default;
    standing_wait(const standing_wait &) = delete;
    standing_wait &operator=(const standing_wait &) = delete;
    virtual ~standing_wait() = default;

    // Where its guard leaves an exception. Only a thread that is inside the region may use it.
    virtual exception_slot &thrown() noexcept = 0;

    whenlock_waiter_t *native = nullptr;
    whenlock_status status = WHENLOCK_OK;

protected:
    // Gives `limits` with a token of this object's in place of any std::stop_token.
    options lasting(options limits) {
#ifdef __cpp_lib_jthread
        if (std::stop_token stop = access::take_stop_token(limits); stop.stop_possible()) {
            access::with_native(limits, [this](whenlock_options &given) {
                return whenlock_token_init(token_.emplace().native_handle(), given.token, WHENLOCK_FOREVER);
            });
            forward_.emplace(std::move(stop), canceller{&*token_});
            access::set_token(limits, *token_);
        }
#endif
        return limits;
    }

#ifdef __cpp_lib_jthread
private:
    struct canceller {
        cancel_token *token;
        void operator()() const noexcept { token->cancel(); }
    };
    std::optional<cancel_token> token_;
    std::optional<std::stop_callback<canceller>> forward_;
#endif
};

// `Wake` is std::nullptr_t for a descriptor.
template <class T, class Condition, class Wake>
class standing_wait_for final : public standing_wait {
public:
    standing_wait_for(const T &state, Condition &&condition, Wake &&wake)
        : condition_(std::move(condition)), wake_(std::move(wake)), request_(state, condition_) {}

    exception_slot &thrown() noexcept override { return request_; }

    void start(whenlock_t *region, const options &limits) {
        whenlock_wake_fn callback = nullptr;
        if constexpr (!std::is_null_pointer_v<Wake>) callback = [](void *self) noexcept { (void)static_cast<standing_wait_for *>(self)->wake_(); };
        auto made = request_.submit(lasting(limits), [&](whenlock_guard_fn guard, whenlock_options &prepared) {
            return whenlock_waiter_create(&native, region, guard, std::addressof(request_), callback, this, &prepared);
        });
        if (made == WHENLOCK_OK) return;
        status = made;
        // A loop that is never woken would never hear of it.
        if (callback) callback(this);
    }

private:
    Condition condition_;
    Wake wake_;
    request<T, Condition> request_;
};

}  // namespace WHENLOCK_FLAVOUR
}  // namespace detail

inline namespace WHENLOCK_FLAVOUR {

// A standing wish to enter a region. It is signalled whenever try_enter() is worth calling, until it is
// destroyed. One thread at a time may use it, and the region and any token must outlive it. See
// whenlock_waiter_create. If it could not be made, it converts to false, and try_enter() fails as well.
template <class T>
class waiter {
public:
    // Its descriptor turns readable, also when its time is up.
    template <class Condition>
    waiter(region<T> &where, Condition condition, const options &limits = {}) : where_(&where) {
        start(std::move(condition), nullptr, limits);
    }

    // `wake()` is called, on any thread, and perhaps before this returns. It must not throw, and should only
    // hand the news to the loop. A time limit needs a timer of your own, at deadline().
    template <class Condition, class Wake, class = std::enable_if_t<std::is_invocable_v<Wake &>>>
    waiter(region<T> &where, Condition condition, Wake wake, const options &limits = {}) : where_(&where) {
        start(std::move(condition), std::move(wake), limits);
    }

    waiter(waiter &&) noexcept = default;
    waiter &operator=(waiter &&other) noexcept {
        if (this == &other) return *this;
        withdraw();
        where_ = other.where_;
        wait_ = std::move(other.wait_);
        return *this;
    }
    // It waits for its guard or `wake`, if another thread is in one. It aborts during another call on
    // this waiter, unless the waiter is static and the process exits.
    ~waiter() { withdraw(); }

    explicit operator bool() const noexcept { return status() == WHENLOCK_OK; }
    whenlock_status status() const noexcept { return wait_ ? wait_->status : WHENLOCK_INVALID; }

    // The descriptor to watch for reading, or -1 if there is a `wake`. Do not read it or close it.
    int fd() const { return detail::require(status()), whenlock_waiter_fd(wait_->native); }

    // When the present wait ends, if it has a time limit.
    std::optional<std::chrono::steady_clock::time_point> deadline() const {
        uint64_t end = WHENLOCK_FOREVER;
        detail::require(*this ? whenlock_waiter_deadline(wait_->native, &end) : status());
        return detail::on_steady_clock(end);
    }

    // Enters if the region is free and the condition holds, and never blocks. With WHENLOCK_PENDING the
    // waiter goes on waiting, and so it does after an entry, or an exception from its guard.
    held<T> try_enter(const detail::statement &caller = {}) {
        // exit() may destroy a static waiter during this call, and then spares what it points to.
        detail::standing_wait *wait = wait_.get();
        auto outcome = *this ? whenlock_waiter_enter(wait->native) : status();
        detail::closing_time::hold_back(where_->native_handle(), outcome);
        if (outcome) caller.fail(where_->native_handle());
        auto inside = detail::access::hold(where_->native_handle(), std::addressof(detail::access::state(*where_)), outcome);
        if (outcome == WHENLOCK_OK) std::exchange(wait->thrown(), {}).rethrow();
        return inside;
    }

private:
    template <class Condition, class Wake>
    void start(Condition condition, Wake wake, const options &limits) {
        auto *made = new detail::standing_wait_for<T, Condition, Wake>(detail::access::state(*where_), std::move(condition), std::move(wake));
        wait_.reset(made);
        made->start(where_->native_handle(), limits);
    }

    void withdraw() noexcept {
        if (auto busy = *this ? whenlock_waiter_destroy(wait_->native) : WHENLOCK_OK) {
            if (!detail::ends_with_process(this)) detail::die(busy);
            (void)wait_.release();
        }
        wait_.reset();
    }

    region<T> *where_;
    std::unique_ptr<detail::standing_wait> wait_;
};

}  // namespace WHENLOCK_FLAVOUR
}  // namespace whenlock

#endif
