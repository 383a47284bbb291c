// The small paths. Each contender is called directly, as a program would call it, with nothing in between.
#include "small.h"

#include <absl/synchronization/mutex.h>
#include <nsync.h>
#include <unistd.h>

#include <condition_variable>
#include <map>
#include <mutex>
#include <shared_mutex>
#include <whenlock.hpp>

namespace {

bool is_negative(const long *count) { return *count < 0; }

// Each of these has a count. `add` locks and adds one, `read` gives it from under a shared lock, and
// `sleep` waits until it is negative.

struct with_mutex {
    whenlock::mutex mutex;
    long count = 0;

    void add() {
        std::lock_guard inside(mutex);
        count++;
    }
    long read() {
        std::shared_lock inside(mutex);
        return count;
    }
    void sleep() {
        std::lock_guard inside(mutex);
        mutex.await([this] { return is_negative(&count); });
    }
};

struct with_region {
    whenlock::region<long> count;

    void add() { ++*count.enter(); }
    long read() { return *count.read(); }
};

struct in_c {
    whenlock_t region;
    long count = 0;

    in_c() { CHECK(whenlock_init(&region, 0) == WHENLOCK_OK); }
    ~in_c() { CHECK(whenlock_destroy(&region) == WHENLOCK_OK); }

    void add() {
        CHECK(whenlock_enter(&region, nullptr, nullptr) == WHENLOCK_OK);
        count++;
        CHECK(whenlock_leave(&region) == WHENLOCK_OK);
    }
    long read() { return count; }
};

struct abseil {
    absl::Mutex mutex;
    long count = 0;

    void add() {
        absl::MutexLock inside(&mutex);
        count++;
    }
    long read() {
        absl::ReaderMutexLock inside(&mutex);
        return count;
    }
    void sleep() { absl::MutexLock inside(&mutex, absl::Condition(is_negative, &std::as_const(count))); }
};

struct nsync_mutex {
    nsync::nsync_mu mutex = NSYNC_MU_INIT;
    long count = 0;

    void add() {
        nsync::nsync_mu_lock(&mutex);
        count++;
        nsync::nsync_mu_unlock(&mutex);
    }
    long read() {
        nsync::nsync_mu_rlock(&mutex);
        long seen = count;
        nsync::nsync_mu_runlock(&mutex);
        return seen;
    }
    void sleep() {
        nsync::nsync_mu_lock(&mutex);
        nsync::nsync_mu_wait(&mutex, [](const void *at) -> int { return is_negative(static_cast<const long *>(at)); }, &count, nullptr);
        nsync::nsync_mu_unlock(&mutex);
    }
};

// The standard's classes are thin covers for pthreads. The writer tests the sleeper's guard by hand.
struct pthreads {
    std::mutex mutex;
    std::condition_variable changed;
    long count = 0;

    void add() {
        std::lock_guard inside(mutex);
        count++;
        if (is_negative(&count)) changed.notify_one();
    }
    long read() {
        std::lock_guard inside(mutex);
        return count;
    }
    void sleep() {
        std::unique_lock inside(mutex);
        changed.wait(inside, [this] { return is_negative(&count); });
    }
};

struct pthread_rwlock {
    std::shared_mutex mutex;
    long count = 0;

    void add() {
        std::lock_guard inside(mutex);
        count++;
    }
    long read() {
        std::shared_lock inside(mutex);
        return count;
    }
};

template <class Once>
measurement repeat(long rounds, Once once) {
    measurement m;
    measurement_start(&m);
    for (long i = 0; i < rounds; i++) once();
    measurement_stop(&m);
    m.entries = rounds;
    return m;
}

template <class Lock>
measurement add_to(Lock &lock, long rounds) {
    measurement m = repeat(rounds, [&] { lock.add(); });
    CHECK(lock.read() == rounds);
    return m;
}

template <class Lock>
measurement locking(long rounds) {
    alignas(128) Lock lock;
    return add_to(lock, rounds);
}

template <class Lock>
measurement reading(long rounds) {
    alignas(128) Lock lock;
    long sum = 0;
    lock.add();
    measurement m = repeat(rounds, [&] { sum += lock.read(); });
    CHECK(sum == rounds);
    return m;
}

template <class Lock>
measurement beside_sleeper(long rounds) {
    auto *lock = new Lock;  // never freed, since the sleeper never wakes
    std::thread([lock] { lock->sleep(), CHECK(!"the sleeper entered"); }).detach();
    // It is asleep once the process stops using the CPU.
    for (measurement m{1, 0, 1, 0, 0, 0}; m.cpu_ns > m.wall_ns / 4;) m = repeat(1, [] { usleep(20000); });
    return add_to(*lock, rounds);
}

template <class Lock>
measurement making(long rounds) {
    return repeat(rounds, [] {
        Lock made;
        asm volatile("" : : "r"(&made) : "memory");
    });
}

}  // namespace

measurement small_run(const std::string &row, const std::string &contender, long rounds) {
    static const std::map<std::string, std::map<std::string, measurement (*)(long)>> paths = {
        {"small-lock",
         {{"mutex", locking<with_mutex>}, {"C", locking<in_c>},
          {"abseil", locking<abseil>}, {"nsync", locking<nsync_mutex>}, {"pthreads", locking<pthreads>}}},
        {"small-enter",
         {{"region", locking<with_region>},
          {"abseil", locking<abseil>}, {"nsync", locking<nsync_mutex>}, {"pthreads", locking<pthreads>}}},
        {"small-read",
         {{"mutex", reading<with_mutex>}, {"region", reading<with_region>},
          {"abseil", reading<abseil>}, {"nsync", reading<nsync_mutex>}, {"pthreads", reading<pthread_rwlock>}}},
        {"small-sleeper",
         {{"mutex", beside_sleeper<with_mutex>},
          {"abseil", beside_sleeper<abseil>}, {"nsync", beside_sleeper<nsync_mutex>}, {"pthreads", beside_sleeper<pthreads>}}},
        {"small-make",
         {{"mutex", making<with_mutex>}, {"region", making<with_region>}, {"C", making<in_c>},
          {"abseil", making<abseil>}, {"nsync", making<nsync_mutex>}, {"pthreads", making<pthreads>}}},
    };
    absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore);
    std::thread([] {}).join();  // until then, glibc's locks use no atomic instruction
    return paths.at(row).at(contender)(rounds);
}
