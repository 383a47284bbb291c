#include "process_pool.h"

#include <semaphore.h>
#include <sys/wait.h>
#include <unistd.h>
#include <whenlock.h>

#include <atomic>
#include <ctime>
#include <vector>

namespace {

struct pool {
    char header[WHENLOCK_SHARED_HEADER_SIZE];
    int64_t jobs;
    alignas(128) sem_t semaphore;
    std::atomic<long> ready, taken;
};

double cpu_ns(const std::vector<pid_t> &processes) {
    double sum = 0;
    for (pid_t process : processes) {
        clockid_t clock;
        timespec time{};
        CHECK(clock_getcpuclockid(process, &clock) == 0 && clock_gettime(clock, &time) == 0);
        sum += 1e9 * static_cast<double>(time.tv_sec) + static_cast<double>(time.tv_nsec);
    }
    return sum;
}

}  // namespace

measurement process_pool_run(const std::string &contender, int workers, long items) {
    auto *p = static_cast<pool *>(shared_zeros(sizeof(pool)));
    whenlock_t region;
    CHECK(whenlock_shared_attach(&region, p, offsetof(pool, semaphore), WHENLOCK_CREATE) == WHENLOCK_OK);
    CHECK(sem_init(&p->semaphore, true, 0) == 0);

    bool by_semaphore = contender == "sem_t", by_field = contender == "field";
    whenlock_options options = WHENLOCK_OPTIONS_INIT;
    whenlock_guard_fn has_job = [](void *ctx) { return static_cast<pool *>(ctx)->jobs > 0; };
    if (by_field) options.field = &p->jobs, options.relation = WHENLOCK_AT_LEAST, options.target = 1, has_job = nullptr;
    auto put = [&] {
        whenlock_body_fn add = [](void *ctx) { static_cast<pool *>(ctx)->jobs++; };
        CHECK(by_semaphore ? sem_post(&p->semaphore) == 0 : whenlock_when(&region, nullptr, add, p) == WHENLOCK_OK);
    };
    auto take = [&] {
        whenlock_body_fn remove = [](void *ctx) { CHECK(static_cast<pool *>(ctx)->jobs-- > 0); };
        CHECK(by_semaphore ? sem_wait(&p->semaphore) == 0 : whenlock_when_with(&region, has_job, remove, p, &options) == WHENLOCK_OK);
        return p->taken++;
    };

    std::vector<pid_t> children;
    for (int i = 0; i < workers; i++) {
        children.push_back(fork());
        CHECK(children.back() >= 0);
        if (children.back() > 0) continue;
        p->ready++;
        while (take() < items) continue;
        _exit(0);
    }
    do usleep(20000);
    while (p->ready < workers);

    measurement m;
    double before = cpu_ns(children);
    measurement_start(&m);
    for (long i = 0; i < items; i++) put(), usleep(500);
    while (p->taken < items) usleep(500);
    measurement_stop(&m);
    m.cpu_ns += cpu_ns(children) - before;
    m.entries = items;

    for (int i = 0; i < workers; i++) put();
    for (pid_t child : children) {
        int status;
        CHECK(waitpid(child, &status, 0) == child && status == 0);
    }
    CHECK(p->taken == items + workers && p->jobs == 0);
    return m;
}
