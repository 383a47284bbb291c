#include "permits.h"

#include <pthread.h>
#include <semaphore.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>
#include <whenlock.h>

#include <atomic>
#include <csignal>
#include <deque>
#include <memory>
#include <thread>

#include "contenders.h"

namespace {

constexpr int SHORTEST_HOLD_US = 100;

template <class T>
T *shared_array(size_t length) {
    return static_cast<T *>(shared_zeros(length * sizeof(T)));
}

struct pool {
    virtual ~pool() = default;
    virtual void take() = 0;
    virtual void give_back() = 0;
    // Only for when no client is left.
    virtual int64_t free_permits() = 0;
};

bool has_permit(void *free) { return *static_cast<int64_t *>(free) > 0; }
void take_permit(void *free) { --*static_cast<int64_t *>(free); }
void return_permit(void *free) { ++*static_cast<int64_t *>(free); }

// A count behind a conditional lock.
struct guarded_count : pool {
    lock *region;
    int64_t free;

    guarded_count(lock *contender, int permits) : region(contender), free(permits) {}

    void run(bool (*guard)(void *), void (*body)(void *)) {
        step s{};
        s.guard = guard;
        s.body = body;
        s.ctx = s.guard_ctx = &free;
        region->run(region, &s);
    }

    void take() override { run(has_permit, take_permit); }
    void give_back() override { run([](void *) { return true; }, return_permit); }
    int64_t free_permits() override { return free; }
};

// A permit goes straight to the oldest waiter, so nobody can take it in between.
struct hand_off : pool {
    struct waiter {
        pthread_cond_t signal = PTHREAD_COND_INITIALIZER;
        bool has_permit = false;
    };

    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    std::deque<waiter *> line;
    int64_t free;

    explicit hand_off(int permits) : free(permits) {}

    void take() override {
        // It is never freed, so that it can be signalled after the unlock.
        static thread_local waiter &me = *new waiter;
        pthread_mutex_lock(&mutex);
        me.has_permit = free > 0;
        me.has_permit ? void(free--) : line.push_back(&me);
        while (!me.has_permit) pthread_cond_wait(&me.signal, &mutex);
        pthread_mutex_unlock(&mutex);
    }

    void give_back() override {
        waiter *oldest = nullptr;
        pthread_mutex_lock(&mutex);
        if (line.empty()) {
            free++;
        } else {
            oldest = line.front();
            line.pop_front();
            oldest->has_permit = true;
        }
        pthread_mutex_unlock(&mutex);
        if (oldest) pthread_cond_signal(&oldest->signal);
    }

    int64_t free_permits() override { return free; }
};

struct shared_count : pool {
    struct memory {
        char header[WHENLOCK_SHARED_HEADER_SIZE];
        int64_t free;
    } *shared = shared_array<memory>(1);
    whenlock_t region;
    bool by_field;

    shared_count(int permits, bool field) : by_field(field) {
        CHECK(whenlock_shared_attach(&region, shared, sizeof *shared, WHENLOCK_CREATE) == WHENLOCK_OK);
        shared->free = permits;
    }

    void take() override {
        if (!by_field) return CHECK(whenlock_when(&region, has_permit, take_permit, &shared->free) == WHENLOCK_OK);
        whenlock_options options = WHENLOCK_OPTIONS_INIT;
        options.field = &shared->free, options.relation = WHENLOCK_AT_LEAST, options.target = 1;
        CHECK(whenlock_when_with(&region, nullptr, take_permit, &shared->free, &options) == WHENLOCK_OK);
    }

    void give_back() override { CHECK(whenlock_when(&region, nullptr, return_permit, &shared->free) == WHENLOCK_OK); }
    int64_t free_permits() override { return shared->free; }
};

struct semaphore : pool {
    sem_t *count = shared_array<sem_t>(1);

    explicit semaphore(int permits) { CHECK(sem_init(count, true, permits) == 0); }

    void take() override { CHECK(sem_wait(count) == 0); }
    void give_back() override { CHECK(sem_post(count) == 0); }
    int64_t free_permits() override {
        int value;
        CHECK(sem_getvalue(count, &value) == 0);
        return value;
    }
};

std::unique_ptr<pool> make_pool(const std::string &contender, int permits) {
    if (contender == "hand-off") return std::make_unique<hand_off>(permits);
    if (contender == "sem_t") return std::make_unique<semaphore>(permits);
    if (contender == "guard" || contender == "field") return std::make_unique<shared_count>(permits, contender == "field");
    return std::make_unique<guarded_count>(make_contender(contender, 1), permits);
}

// What the clients have in common. It is all in shared memory, for when they are processes.
class clients {
public:
    clients(const pool_shape &shape, long milliseconds)
        : shape_(shape), duration_ns_(milliseconds * 1000000), most_turns_(milliseconds * 1000 / SHORTEST_HOLD_US + 1) {
        pthread_barrierattr_t attributes;
        pthread_barrierattr_init(&attributes);
        pthread_barrierattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
        CHECK(pthread_barrier_init(barrier_, &attributes, shape.clients + 1) == 0);
    }

    // Waits for every client, and for the thread that times them.
    void start() { pthread_barrier_wait(barrier_); }

    void run(int client, pool &permits) {
        start();
        int64_t asked = now_ns(), end = asked + duration_ns_;
        for (long &turn = turns_[client]; asked < end; turn++, asked = now_ns()) {
            CHECK(turn < most_turns_);
            permits.take();
            waits_[client * most_turns_ + turn] = now_ns() - asked;
            CHECK(++*holders_ <= shape_.permits);
            usleep(SHORTEST_HOLD_US + (1009 * client + 1793 * turn) % (shape_.longest_hold_us - SHORTEST_HOLD_US + 1));
            --*holders_;
            permits.give_back();
        }
    }

    std::vector<int64_t> waits_of(int client) const {
        const int64_t *first = waits_ + client * most_turns_;
        return {first, first + turns_[client]};
    }

private:
    pool_shape shape_;
    int64_t duration_ns_;
    long most_turns_;
    pthread_barrier_t *barrier_ = shared_array<pthread_barrier_t>(1);
    std::atomic<int> *holders_ = shared_array<std::atomic<int>>(1);
    long *turns_ = shared_array<long>(shape_.clients);
    int64_t *waits_ = shared_array<int64_t>(shape_.clients * most_turns_);
};

}  // namespace

pool_result permits_run(const pool_shape &shape, const std::string &contender, long milliseconds) {
    bool in_processes = contender == "sem_t" || contender == "guard" || contender == "field";
    std::unique_ptr<pool> permits = make_pool(contender, shape.permits);
    clients all(shape, milliseconds);

    std::vector<std::thread> threads;
    for (int client = 0; client < shape.clients; client++) {
        if (!in_processes) {
            threads.emplace_back([&, client] { all.run(client, *permits); });
        } else if (pid_t child = fork(); child == 0) {
            prctl(PR_SET_PDEATHSIG, SIGKILL);
            all.run(client, *permits);
            _exit(0);
        } else {
            CHECK(child > 0);
        }
    }

    pool_result result;
    all.start();
    measurement_start(&result.cost);
    if (in_processes) {
        for (int client = 0, status; client < shape.clients; client++) CHECK(wait(&status) > 0 && status == 0);
    } else {
        for (auto &thread : threads) thread.join();
    }
    measurement_stop(&result.cost);

    CHECK(permits->free_permits() == shape.permits);
    for (int client = 0; client < shape.clients; client++) {
        result.waits.push_back(all.waits_of(client));
        result.cost.entries += static_cast<long>(result.waits.back().size());
    }
    return result;
}
