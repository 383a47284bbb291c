// Ending the life of a static region or token, which exit() does while other threads still run.
// This is part of whenlock.hpp, and has nothing public.
#include "whenlock.hpp"

#ifndef WHENLOCK_EXIT_HPP
#define WHENLOCK_EXIT_HPP

namespace whenlock {
namespace detail {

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

inline whenlock_info inspect(const whenlock_t *region) noexcept {
    whenlock_info info = WHENLOCK_INFO_INIT;
    whenlock_inspect(region, &info);
    return info;
}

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

    WHENLOCK_SELDOM static void hold_back(const whenlock_t *region, whenlock_status status) noexcept {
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

// The regions whose states exit() destroys. Closing keeps entries away from those, but not posts.
class graveyard {
public:
    // It is itself a post, so that those which are pending still run.
    static void add(whenlock_t *region) noexcept {
        whenlock_body_fn bury = [](void *dead) {
            grave *made = lists(dead) ? nullptr : new (std::nothrow) grave{dead, newest_};
            while (made && !newest_.compare_exchange_weak(made->next, made)) continue;
        };
        whenlock_post(region, nullptr, bury, region);
    }

    // An open region at a listed address is a new one.
    static bool has(const whenlock_t *region) noexcept { return lists(region) && inspect(region).closed; }

private:
    struct grave {
        const void *region;
        grave *next;
    };

    static bool lists(const void *region) noexcept {
        grave *at = newest_;
        while (at && at->region != region) at = at->next;
        return at != nullptr;
    }

    static inline std::atomic<grave *> newest_{nullptr};
};

}  // namespace detail
}  // namespace whenlock

#endif
