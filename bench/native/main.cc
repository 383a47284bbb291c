// One run of one contender on one row, printed as JSON. bench/run.py decides what to run.
//
//     native --list | --calibrate
//     native ROW CONTENDER ROUNDS SCALE time|count|longest-wait
#include <dlfcn.h>
#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <algorithm>
#include <atomic>
#include <cstdarg>
#include <cstdio>
#include <string>
#include <thread>
#include <vector>

#include "contenders.h"
#include "permits.h"
#include "process_pool.h"
#include "small.h"
#include "working.h"

namespace {

bool counting;
std::atomic<long> wake_calls;
// Not a local static, whose guard would itself call `syscall` when two threads race for it.
const auto real_syscall = reinterpret_cast<long (*)(long, ...)>(dlsym(RTLD_NEXT, "syscall"));

void print(const measurement &m, const std::string &more = "") {
    double n = static_cast<double>(m.entries);
    std::printf("{\"entries\": %ld, \"wall_ns\": %g, \"cpu_ns\": %g, \"sleeps\": %g, \"preemptions\": %g",
                m.entries, m.wall_ns / n, m.cpu_ns / n, m.sleeps / n, m.preemptions / n);
    if (counting) std::printf(", \"guard_calls\": %g, \"wakes\": %g", m.guard_calls / n, wake_calls / n);
    std::printf("%s}\n", more.c_str());
    std::fflush(stdout);
}

std::string field(const char *name, int64_t value) { return std::string(", \"") + name + "\": " + std::to_string(value); }

void print(const pool_result &result) {
    std::string lists;
    for (const auto &waits : result.waits) {
        std::string list;
        for (int64_t wait : waits) list += (list.empty() ? "" : ",") + std::to_string(wait);
        lists += (lists.empty() ? "[" : ",[") + list + "]";
    }
    print(result.cost, ", \"waits_ns\": [" + lists + "]");
}

// Times every entry of another contender.
struct stopwatch : lock {
    lock *inner;
    std::atomic<int64_t> longest{0};

    explicit stopwatch(lock *timed) : lock{dispatch}, inner(timed) {}

    static void dispatch(lock *base, const step *s) {
        auto *self = static_cast<stopwatch *>(base);
        int64_t start = now_ns();
        self->inner->run(self->inner, s);
        int64_t waited = now_ns() - start, known = self->longest;
        while (waited > known && !self->longest.compare_exchange_weak(known, waited)) continue;
    }
};

// One producer offers an item every millisecond to eight consumers.
void paced(lock *contender, long items) {
    enum { CONSUMERS = 8 };
    static std::vector<int64_t> offered;  // when; 0 tells a consumer to stop
    static size_t taken;
    offered.reserve(items + CONSUMERS);

    std::vector<int64_t> latencies[CONSUMERS];
    std::vector<std::thread> consumers;
    for (auto &mine : latencies) {
        mine.reserve(items);
        consumers.emplace_back([&] {
            int64_t item;
            step take{};
            take.guard = [](void *) { return taken < offered.size(); };
            take.body = [](void *out) { *static_cast<int64_t *>(out) = offered.at(taken++); };
            take.ctx = &item;
            while (contender->run(contender, &take), item) mine.push_back(now_ns() - item);
        });
    }
    int64_t item;
    step offer{};
    offer.guard = [](void *) { return true; };
    offer.body = [](void *in) { offered.push_back(*static_cast<int64_t *>(in)); };
    offer.signal = [](void *, signals *s) { s->one(s, 0); };
    offer.ctx = &item;

    usleep(10000);
    measurement m;
    measurement_start(&m);
    for (long i = 0; i < items; i++) {
        item = now_ns();
        contender->run(contender, &offer);
        usleep(1000);
    }
    measurement_stop(&m);
    item = 0;
    for (int i = 0; i < CONSUMERS; i++) contender->run(contender, &offer);
    for (auto &consumer : consumers) consumer.join();

    std::vector<int64_t> all;
    for (auto &mine : latencies) all.insert(all.end(), mine.begin(), mine.end());
    CHECK(static_cast<long>(all.size()) == items);
    std::sort(all.begin(), all.end());
    m.entries = items;
    print(m, field("p50_ns", all[items / 2]) + field("p99_ns", all[items * 99 / 100]));
}

// Sleepers wait for distinct odd values, while one thread enters and leaves at even ones: the one in
// the middle of theirs or, if `moving`, a different one each time.
void idle(lock *contender, int sleepers, bool moving, long rounds) {
    static lock *region = contender;
    static int64_t value = sleepers, limit = 2 * sleepers;
    static long guard_calls, exits;
    static std::atomic<int> arrived;

    pthread_attr_t small_stack;
    pthread_attr_init(&small_stack);
    pthread_attr_setstacksize(&small_stack, 64 * 1024);
    for (int i = 0; i < sleepers; i++) {
        auto sleep = [](void *) -> void * {
            step s{};
            s.waits_on = arrived++;
            s.target = 2 * s.waits_on + 1;
            s.ctx = s.guard_ctx = &s.target;
            s.guard = [](void *target) { return guard_calls++, value == *static_cast<int64_t *>(target); };
            s.key = [](void *) { return guard_calls++, value; };
            s.body = [](void *) { CHECK(!"a sleeper entered"); };
            region->run(region, &s);
            return nullptr;
        };
        pthread_t thread;
        CHECK(pthread_create(&thread, &small_stack, sleep, nullptr) == 0);
    }

    step visit{};
    visit.guard = [](void *) { return true; };
    visit.body = [](void *) { exits++; };
    if (moving) visit.body = [](void *) { exits++, value = (value + 2 * 7919) % limit; };

    // Everyone is asleep once the process stops using the CPU.
    measurement m;
    do {
        measurement_start(&m);
        usleep(10000);
        measurement_stop(&m);
    } while (arrived < sleepers || m.cpu_ns > m.wall_ns / 4);
    region->run(region, &visit);

    guard_calls = exits = wake_calls = 0;
    measurement_start(&m);
    for (long i = 0; i < rounds; i++) region->run(region, &visit);
    measurement_stop(&m);
    CHECK(exits == rounds);
    m.entries = rounds;
    m.guard_calls = guard_calls;
    print(m);
    _exit(0);  // the sleepers never wake
}

}  // namespace

// Counts futex wakes. Every contender makes them through this function, except glibc's own.
extern "C" long syscall(long number, ...) noexcept {
    long a[6];
    va_list arguments;
    va_start(arguments, number);
    for (long &argument : a) argument = va_arg(arguments, long);
    va_end(arguments);
    int operation = static_cast<int>(a[1]) & FUTEX_CMD_MASK;
    if (counting && number == SYS_futex && (operation == FUTEX_WAKE || operation == FUTEX_WAKE_BITSET)) wake_calls++;
    return real_syscall(number, a[0], a[1], a[2], a[3], a[4], a[5]);
}

int main(int argc, char **argv) {
    if (argc == 2 && argv[1] == std::string("--calibrate")) return std::printf("%g\n", calibrate()), 0;
    if (argc != 6) {
        for (size_t i = 0; i < scenario_count; i++) std::puts(scenarios[i].name);
        return argc == 2 && argv[1] == std::string("--list") ? 0 : 2;
    }
    std::string row = argv[1], name = argv[2], mode = argv[5];
    long rounds = std::stol(argv[3]);
    int scale = std::stoi(argv[4]), sleepers, workers;
    counting = mode == "count";

    if (row == "paced") return paced(make_contender(name, 1), rounds), 0;
    if (row.rfind("small-", 0) == 0) return print(small_run(row, name, rounds)), 0;
    if (std::sscanf(argv[1], "process-pool-%d", &workers) == 1) return print(process_pool_run(name, workers, rounds)), 0;
    if (pool_shape p; std::sscanf(argv[1], "permits-%d/%d/%d", &p.clients, &p.permits, &p.longest_hold_us) == 3) {
        return print(permits_run(p, name, rounds)), 0;
    }
    if (std::sscanf(argv[1], "idle-%d", &sleepers) == 1) {
        idle(make_contender(name, sleepers), sleepers, row.find("moving") != std::string::npos, rounds);
    }

    auto *found = std::find_if(scenarios, scenarios + scenario_count, [&](auto &s) { return row == s.name; });
    if (found == scenarios + scenario_count) return print(working_run(row, name, rounds, scale)), 0;
    scenario s = *found;
    if (s.first + s.second > 2) s.first *= scale, s.second *= scale;
    s.in_processes = name.rfind("shared", 0) == 0;
    lock *contender = make_contender(name, s.first + s.second);
    if (mode == "longest-wait") {
        stopwatch timed(contender);
        measurement m = scenario_run(&s, &timed, rounds, false);
        print(m, field("longest_wait_ns", timed.longest));
    } else {
        print(scenario_run(&s, contender, rounds, counting));
    }
}
