// Each contender does a step as its best user would, with default settings.
#include "contenders.h"

#include <absl/synchronization/mutex.h>
#include <nsync.h>
#include <pthread.h>
#include <whenlock.h>

#include <vector>

extern "C" lock *rust_contender(const char *name, int conditions);

namespace {

// The lock gets cache lines of its own, apart from the function pointer that every thread reads.
template <class Impl>
struct contender : lock {
    alignas(128) Impl impl;

    template <class... Args>
    explicit contender(Args... args) : lock{dispatch}, impl(args...) {}

    static void dispatch(lock *self, const step *s) { static_cast<contender *>(self)->impl.run(*s); }
};

template <whenlock_status (*call)(whenlock_t *, whenlock_guard_fn, whenlock_body_fn, void *)>
struct plain {
    whenlock_t region;

    explicit plain(uint32_t flags) { CHECK(whenlock_init(&region, flags) == WHENLOCK_OK); }
    void run(const step &s) { CHECK(call(&region, s.guard, s.body, s.ctx) == WHENLOCK_OK); }
};

struct between_processes : plain<whenlock_when> {
    between_processes() : plain(0) {
        size_t size = WHENLOCK_SHARED_HEADER_SIZE;
        CHECK(whenlock_shared_attach(&region, shared_zeros(size), size, WHENLOCK_CREATE) == WHENLOCK_OK);
    }
};

// Uses a key or read mode where the step allows.
struct with_options {
    whenlock_t region = WHENLOCK_INIT;

    void run(const step &s) {
        whenlock_options options = WHENLOCK_OPTIONS_INIT;
        options.flags = s.reads ? WHENLOCK_READ : 0;
        if (s.key) {
            options.key = s.key;
            options.key_ctx = s.key_ctx;
            options.relation = WHENLOCK_EQUAL;
            options.target = s.target;
        }
        CHECK(whenlock_when_with(&region, s.key ? nullptr : s.guard, s.body, s.ctx, &options) == WHENLOCK_OK);
    }
};

// `LockWhen` never takes the mutex's fast path, so it is usually better to lock and test first.
template <bool tests_first>
struct abseil {
    absl::Mutex mutex;

    abseil() { absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore); }

    void run(const step &s) {
        auto condition = [&] { return absl::Condition(s.guard, s.guard_ctx); };
        if (tests_first) {
            s.reads ? mutex.ReaderLock() : mutex.Lock();
            if (!s.guard(s.guard_ctx)) mutex.Await(condition());
        } else {
            s.reads ? mutex.ReaderLockWhen(condition()) : mutex.LockWhen(condition());
        }
        s.body(s.ctx);
        s.reads ? mutex.ReaderUnlock() : mutex.Unlock();
    }
};

// It cannot wait for a guard.
struct rwlock {
    pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;

    void run(const step &s) {
        s.reads ? pthread_rwlock_rdlock(&lock) : pthread_rwlock_wrlock(&lock);
        CHECK(s.guard(s.guard_ctx));
        s.body(s.ctx);
        pthread_rwlock_unlock(&lock);
    }
};

// Signalling `late`, after the unlock, is faster on some rows and slower on others.
template <bool late>
struct broadcast {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    pthread_cond_t changed = PTHREAD_COND_INITIALIZER;

    void run(const step &s) {
        pthread_mutex_lock(&mutex);
        while (!s.guard(s.guard_ctx)) pthread_cond_wait(&changed, &mutex);
        s.body(s.ctx);
        if (!s.reads && !late) pthread_cond_broadcast(&changed);
        pthread_mutex_unlock(&mutex);
        if (!s.reads && late) pthread_cond_broadcast(&changed);
    }
};

struct broadcast_between_processes {
    broadcast<false> *shared = static_cast<broadcast<false> *>(shared_zeros(sizeof *shared));

    broadcast_between_processes() {
        pthread_mutexattr_t for_mutex;
        pthread_mutexattr_init(&for_mutex);
        pthread_mutexattr_setpshared(&for_mutex, PTHREAD_PROCESS_SHARED);
        pthread_mutex_init(&shared->mutex, &for_mutex);
        pthread_condattr_t for_condition;
        pthread_condattr_init(&for_condition);
        pthread_condattr_setpshared(&for_condition, PTHREAD_PROCESS_SHARED);
        pthread_cond_init(&shared->changed, &for_condition);
    }

    void run(const step &s) { shared->run(s); }
};

struct by_hand : signals {
    std::vector<pthread_cond_t> conditions;
    alignas(128) pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;

    explicit by_hand(int count) : conditions(count, PTHREAD_COND_INITIALIZER) {
        one = [](signals *self, int i) { pthread_cond_signal(&static_cast<by_hand *>(self)->conditions[i]); };
        all = [](signals *self, int i) { pthread_cond_broadcast(&static_cast<by_hand *>(self)->conditions[i]); };
    }

    void run(const step &s) {
        pthread_mutex_lock(&mutex);
        while (!s.guard(s.guard_ctx)) pthread_cond_wait(&conditions[s.waits_on], &mutex);
        s.body(s.ctx);
        if (s.signal) s.signal(s.ctx, this);
        pthread_mutex_unlock(&mutex);
    }
};

// The same signals, sent after the unlock.
struct by_hand_late : by_hand {
    using by_hand::by_hand;

    // What does not fit is sent at once.
    struct kept : signals {
        struct signal {
            void (*send)(signals *, int);
            int condition;
        } list[16];
        signal *end = list;
        by_hand *to;

        void add(signal next) { end == std::end(list) ? next.send(to, next.condition) : void(*end++ = next); }
    };

    void run(const step &s) {
        kept later;
        later.to = this;
        later.one = [](signals *self, int i) { static_cast<kept *>(self)->add({static_cast<kept *>(self)->to->one, i}); };
        later.all = [](signals *self, int i) { static_cast<kept *>(self)->add({static_cast<kept *>(self)->to->all, i}); };
        pthread_mutex_lock(&mutex);
        while (!s.guard(s.guard_ctx)) pthread_cond_wait(&conditions[s.waits_on], &mutex);
        s.body(s.ctx);
        if (s.signal) s.signal(s.ctx, &later);
        pthread_mutex_unlock(&mutex);
        for (auto *each = later.list; each != later.end; each++) each->send(this, each->condition);
    }
};

// nsync wants a guard that returns an int, so it gets the step and an adapter. The adapter and the
// comparison are what let it see that two steps have the same guard.
struct nsync_mutex {
    nsync::nsync_mu mutex = NSYNC_MU_INIT;

    static int holds(const void *arg) {
        auto *s = static_cast<const step *>(arg);
        return s->guard(s->guard_ctx);
    }

    static int same(const void *first, const void *second) {
        auto *a = static_cast<const step *>(first), *b = static_cast<const step *>(second);
        return a->guard == b->guard && a->guard_ctx == b->guard_ctx;
    }

    void run(const step &s) {
        s.reads ? nsync::nsync_mu_rlock(&mutex) : nsync::nsync_mu_lock(&mutex);
        if (!s.guard(s.guard_ctx)) nsync::nsync_mu_wait(&mutex, holds, &s, same);
        s.body(s.ctx);
        s.reads ? nsync::nsync_mu_runlock(&mutex) : nsync::nsync_mu_unlock(&mutex);
    }
};

}  // namespace

lock *make_contender(const std::string &name, int conditions) {
    if (name == "when") return new contender<plain<whenlock_when>>(0);
    if (name == "fair") return new contender<plain<whenlock_when>>(WHENLOCK_FAIR);
    if (name == "delegate") return new contender<plain<whenlock_delegate>>(0);
    if (name == "keyed" || name == "read") return new contender<with_options>();
    if (name == "shared") return new contender<between_processes>();
    if (name == "shared-pthread") return new contender<broadcast_between_processes>();
    if (name == "rem") return new contender<plain<whenlock_when>>(WHENLOCK_REM);
    if (name == "abseil") return new contender<abseil<true>>();
    if (name == "abseil-LockWhen") return new contender<abseil<false>>();
    if (name == "rwlock") return new contender<rwlock>();
    if (name == "nsync") return new contender<nsync_mutex>();
    if (name == "broadcast") return new contender<broadcast<false>>();
    if (name == "broadcast-late") return new contender<broadcast<true>>();
    if (name == "by-hand") return new contender<by_hand>(conditions);
    if (name == "by-hand-late") return new contender<by_hand_late>(conditions);
    lock *in_rust = rust_contender(name.c_str(), conditions);
    CHECK(in_rust);
    return in_rust;
}
