// The rows in which threads do real work between their entries. Every run checks its own result.
#include "working.h"

#include <pthread.h>
#include <sys/prctl.h>

#include <algorithm>
#include <chrono>
#include <cstdlib>
#include <deque>
#include <functional>
#include <map>
#include <random>
#include <thread>
#include <vector>

#include "contenders.h"
#include "transfers.h"

namespace {

// It counts steps and not time, so that a thread which loses its CPU still has all its work to do.
void compute(long steps) {
    uint64_t value = 1;
    for (long i = 0; i < steps; i++) {
        value = value * 6364136223846793005u + 1442695040888963407u;
        asm volatile("" : "+r"(value));
    }
}

// One run: its size, its contender, and the threads that it is made of.
class run {
public:
    const int threads;
    const long items;

    run(const std::string &contender, int thread_count, double mean_us, long item_count)
        : threads(thread_count), items(item_count), contender_(contender), mean_us_(mean_us) {
        // Log-normal with a mean of 1. One piece in a hundred is over four times the mean.
        constexpr double spread = 0.75;
        std::mt19937_64 seeded(629);
        std::lognormal_distribution<double> sizes(-spread * spread / 2, spread);
        for (double &size : sizes_) size = sizes(seeded);
        const char *steps = std::getenv("STEPS_PER_US");
        CHECK(steps);
        steps_per_us_ = std::atof(steps);
    }

    const std::string &contender() const { return contender_; }

    lock *region(int conditions) const { return make_contender(contender_, conditions); }

    void work_for(double us) const { compute(static_cast<long>(us * steps_per_us_)); }
    void work(int thread, long item, double share = 1) const { work_for(share * microseconds(thread, item)); }

    void sleep_for(double us) const { std::this_thread::sleep_for(std::chrono::duration<double, std::micro>(us)); }
    void sleep(int thread, long item) const { sleep_for(microseconds(thread, item)); }

    // Spread evenly from 0.4 W to 1.6 W. With a long tail, a round would only time its longest piece.
    double even_microseconds(long item) const { return mean_us_ * (0.4 + 1.2 * static_cast<double>(item * 61 % 151) / 150); }

    // Runs `part(i)` on each of `count` threads, from a common start.
    measurement time(int count, long entries, const std::function<void(int)> &part) const {
        pthread_barrier_t start;
        pthread_barrier_init(&start, nullptr, static_cast<unsigned>(count) + 1);
        std::vector<std::thread> all;
        for (int i = 0; i < count; i++) {
            all.emplace_back([&, i] {
                prctl(PR_SET_TIMERSLACK, 1);  // or every sleep would be 50 µs longer
                pthread_barrier_wait(&start);
                pthread_barrier_wait(&start);
                part(i);
            });
        }
        measurement m;
        pthread_barrier_wait(&start);
        measurement_start(&m);
        pthread_barrier_wait(&start);
        for (auto &thread : all) thread.join();
        measurement_stop(&m);
        m.entries = entries;
        return m;
    }

private:
    double microseconds(int thread, long item) const { return mean_us_ * sizes_[(item + 509 * thread) % std::size(sizes_)]; }

    std::string contender_;
    double mean_us_, steps_per_us_, sizes_[4096];
};

// One entry. `signal(signals)` is what an expert would do by hand after the body.
template <class Guard, class Body, class Signal>
void enter(lock *region, int waits_on, Guard guard, Body body, Signal signal) {
    struct closures {
        Guard guard;
        Body body;
        Signal signal;
    } all{guard, body, signal};
    step s{};
    s.guard = [](void *ctx) -> bool { return static_cast<closures *>(ctx)->guard(); };
    s.body = [](void *ctx) { static_cast<closures *>(ctx)->body(); };
    s.signal = [](void *ctx, signals *to) { static_cast<closures *>(ctx)->signal(to); };
    s.ctx = s.guard_ctx = &all;
    s.waits_on = waits_on;
    region->run(region, &s);
}

constexpr auto always = [] { return true; };
constexpr auto nothing = [] {};
constexpr auto no_signal = [](signals *) {};

// A bounded queue of the numbers 0, 1, 2 and so on.
class alignas(128) queue {
public:
    queue(const run &r, long slots) : region_(r.region(2)), slots_(slots) {}

    void put(long item) {
        enter(region_, NOT_FULL, [this] { return put_ - taken_ < slots_; }, [this, item] { CHECK(put_++ == item); },
              [](signals *s) { s->one(s, NOT_EMPTY); });
    }

    long take() {
        long item = -1;
        enter(region_, NOT_EMPTY, [this] { return taken_ < put_; }, [this, &item] { CHECK((item = taken_++) < put_); },
              [](signals *s) { s->one(s, NOT_FULL); });
        return item;
    }

    bool has_passed(long items) const { return put_ == items && taken_ == items; }

private:
    enum { NOT_FULL, NOT_EMPTY };
    lock *region_;
    long slots_, put_ = 0, taken_ = 0;
};

// One producer calls `prepare` before each item. The other threads do `share` of W for each.
measurement feed_workers(const run &r, double share, const std::function<void(long)> &prepare) {
    queue jobs(r, 16);
    long with_stops = r.items + r.threads - 1;
    auto m = r.time(r.threads, r.items, [&](int me) {
        if (me > 0) {
            for (long item; (item = jobs.take()) < r.items;) r.work(1, item, share);
            return;
        }
        for (long item = 0; item < with_stops; item++) {
            if (item < r.items) prepare(item);
            jobs.put(item);
        }
    });
    CHECK(jobs.has_passed(with_stops));
    return m;
}

measurement pool(const run &r) {
    return feed_workers(r, 1, [&](long item) { r.work(0, item, 1.0 / (r.threads - 1)); });
}

measurement trickle(const run &r) {
    return feed_workers(r, 0.05, [&](long item) { r.sleep(0, item); });
}

// `lines` independent pipelines, each of `stages` threads joined by queues of `slots`.
measurement pipelines(const run &r, int lines, int stages, long slots) {
    std::deque<queue> queues;
    for (int i = 0; i < lines * (stages - 1); i++) queues.emplace_back(r, slots);
    auto m = r.time(lines * stages, lines * r.items, [&](int me) {
        int stage = me % stages, output = me / stages * (stages - 1) + stage;
        for (long item = 0; item < r.items; item++) {
            if (stage > 0) CHECK(queues[output - 1].take() == item);
            r.work(me, item);
            if (stage < stages - 1) queues[output].put(item);
        }
    });
    for (auto &each : queues) CHECK(each.has_passed(r.items));
    return m;
}

measurement pipeline(const run &r) { return pipelines(r, 1, r.threads, 4); }
measurement pairs(const run &r) { return pipelines(r, r.threads, 2, 8); }

// Thread 0 is the server. Each client works, asks, and waits for its answer.
measurement request(const run &r) {
    lock *region = r.region(r.threads);
    std::deque<int> asking;
    std::vector<long> answers(r.threads);
    long total = r.items * (r.threads - 1);
    auto m = r.time(r.threads, total, [&](int me) {
        for (long item = 0; item < (me == 0 ? total : r.items); item++) {
            if (me == 0) {
                int client = 0;
                enter(region, 0, [&] { return !asking.empty(); }, [&] { client = asking.front(), asking.pop_front(); }, no_signal);
                r.work(me, item);
                enter(region, 0, always, [&] { answers[client]++; }, [&](signals *s) { s->one(s, client); });
            } else {
                r.work(me, item);
                enter(region, me, always, [&] { asking.push_back(me); }, [](signals *s) { s->one(s, 0); });
                enter(region, me, [&answers, me, item] { return answers[me] > item; }, nothing, no_signal);
            }
        }
    });
    CHECK(std::count(answers.begin() + 1, answers.end(), r.items) == r.threads - 1);
    return m;
}

measurement phases(const run &r) {
    lock *region = r.region(1);
    long arrivals = 0;
    auto m = r.time(r.threads, r.threads * r.items, [&](int me) {
        for (long phase = 0; phase < r.items; phase++) {
            long everyone = (phase + 1) * r.threads;
            bool is_last = false;
            r.work(me, phase);
            enter(region, 0, always, [&] { is_last = ++arrivals == everyone, CHECK(arrivals <= everyone); },
                  [&](signals *s) { if (is_last) s->all(s, 0); });
            if (!is_last) enter(region, 0, [&arrivals, everyone] { return arrivals >= everyone; }, nothing, no_signal);
        }
    });
    CHECK(arrivals == m.entries);
    return m;
}

// Each body is `share` of W.
measurement plain_lock(const run &r, double share) {
    lock *region = r.region(1);
    long count = 0;
    auto m = r.time(r.threads, r.threads * r.items, [&](int me) {
        for (long item = 0; item < r.items; item++) {
            r.work(me, item);
            auto body = [&] {
                long before = count;
                r.work(me + r.threads, item, share);
                count = before + 1;
            };
            enter(region, 0, always, body, no_signal);
        }
    });
    CHECK(count == m.entries);
    return m;
}

// Writers stand in line. The first writes for all of them, which is a sleep, outside the region.
measurement group_commit(const run &r) {
    lock *region = r.region(r.threads);
    std::deque<int> line;
    long queued = 0, written = 0;
    auto m = r.time(r.threads, r.threads * r.items, [&](int me) {
        std::vector<int> batch;
        for (long item = 0; item < r.items; item++) {
            long mine = 0;
            r.work(me, item);
            enter(region, me, always, [&] { mine = queued++, line.push_back(me); }, no_signal);
            enter(region, me, [&written, mine] { return written >= mine; },
                  [&] { batch.assign(line.begin(), written == mine ? line.end() : line.begin()); }, no_signal);
            if (batch.empty()) continue;
            r.sleep(me, item);
            auto finish = [&] {
                CHECK(written == mine && line.front() == me);
                written += static_cast<long>(batch.size());
                line.erase(line.begin(), line.begin() + static_cast<long>(batch.size()));
            };
            enter(region, me, always, finish, [&](signals *s) {
                if (!line.empty()) s->one(s, line.front());
                for (size_t i = 1; i < batch.size(); i++) s->one(s, batch[i]);
            });
        }
    });
    CHECK(written == m.entries && line.empty());
    return m;
}

// What a leader and its workers share. The leader's rounds are timed, but for a first in which the threads settle.
struct alignas(128) team {
    enum { RELEASED, FINISHED };
    const run &r;
    lock *region = r.region(2);
    long released = 0, taken = 0, finished = 0;

    void finish() {
        enter(region, 0, always, [this] { CHECK(finished++ < released); },
              [this](signals *s) { if (finished % r.threads == 0) s->one(s, FINISHED); });
    }

    // Once the last round is over, `fork` is called again, to send the workers home.
    measurement time(const std::function<void()> &fork, const std::function<void(int)> &worker) {
        measurement m;
        r.time(r.threads + 1, 0, [&](int me) {
            if (me > 0) return worker(me - 1);
            for (long round = 0; round <= r.items; round++) {
                if (round == 1) measurement_start(&m);
                fork();
                enter(region, FINISHED, [this] { return finished == released; }, nothing, no_signal);
            }
            measurement_stop(&m);
            fork();
        });
        CHECK(finished == pieces() && taken == pieces() + r.threads && released == taken);
        m.entries = r.items;
        return m;
    }

    long pieces() const { return (r.items + 1) * r.threads; }
};

// One body makes every worker's guard true.
measurement burst(const run &r) {
    team t{r};
    auto fork = [&] { enter(t.region, 0, always, [&] { t.released += r.threads; }, [](signals *s) { s->all(s, team::RELEASED); }); };
    return t.time(fork, [&](int me) {
        for (long piece = me;; piece += r.threads) {
            enter(t.region, team::RELEASED, [&t, piece] { return piece < t.released; }, [&] { t.taken++; }, no_signal);
            if (piece >= t.pieces()) return;
            r.work_for(r.even_microseconds(piece));
            t.finish();
        }
    });
}

// The leader queues as many items as there are workers, one in each entry. Any worker takes any item.
measurement batch(const run &r, void (run::*spend)(double) const) {
    team t{r};
    auto fork = [&] {
        for (int i = 0; i < r.threads; i++) enter(t.region, 0, always, [&] { t.released++; }, [](signals *s) { s->one(s, team::RELEASED); });
    };
    return t.time(fork, [&](int) {
        for (long item = 0;; t.finish()) {
            enter(t.region, team::RELEASED, [&t] { return t.taken < t.released; }, [&] { CHECK((item = t.taken++) < t.released); }, no_signal);
            if (item >= t.pieces()) return;
            (r.*spend)(r.even_microseconds(item));
        }
    });
}

// Each thread lends an account's money to another account, and takes it back. The bodies do the work.
measurement transfers(const run &r) {
    auto accounts = make_bank(r.contender());
    auto m = r.time(r.threads, 2 * r.threads * r.items, [&](int me) {
        std::minstd_rand seeded(me + 1);
        for (long item = 0; item < r.items; item++) {
            int lender = seeded() % bank::ACCOUNTS, borrower = (lender + 1 + seeded() % (bank::ACCOUNTS - 1)) % bank::ACCOUNTS;
            accounts->transfer(lender, borrower, [&] { r.work(me, 2 * item); });
            accounts->transfer(borrower, lender, [&] { r.work(me, 2 * item + 1); });
        }
    });
    CHECK(accounts->is_as_opened());
    return m;
}

}  // namespace

measurement working_run(const std::string &row, const std::string &contender, long items, int scale) {
    static const std::map<std::string, std::function<measurement(const run &)>> shapes = {
        {"pool", pool},
        {"pipeline", pipeline},
        {"request", request},
        {"trickle", trickle},
        {"phases", phases},
        {"short-lock", [](const run &r) { return plain_lock(r, 0.1); }},
        {"long-lock", [](const run &r) { return plain_lock(r, 1.5); }},
        {"pairs", pairs},
        {"commit", group_commit},
        {"transfers", transfers},
        {"burst", burst},
        {"cpu-batch", [](const run &r) { return batch(r, &run::work_for); }},
        {"io-batch", [](const run &r) { return batch(r, &run::sleep_for); }},
    };
    size_t dash = row.rfind('-');
    run r(contender, scale * std::stoi(row.substr(dash + 1)), std::stod(row.substr(row.find('/') + 1)), items);
    return shapes.at(row.substr(0, dash))(r);
}

double calibrate() {
    constexpr long steps = 1000000;
    std::vector<int64_t> times;
    for (int i = 0; i < 51; i++) {
        int64_t start = now_ns();
        compute(steps);
        times.push_back(now_ns() - start);
    }
    std::sort(times.begin(), times.end());
    return 1e3 * steps / static_cast<double>(times[times.size() / 2]);
}
