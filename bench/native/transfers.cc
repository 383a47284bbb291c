#include "transfers.h"

#include <whenlock.h>

#include <algorithm>
#include <condition_variable>
#include <mutex>

#include "scenarios.h"

namespace {

struct move {
    long &from, &to;
    const std::function<void()> &work;

    static bool is_covered(void *m) { return static_cast<move *>(m)->from > 0; }

    static void run(void *ctx) {
        auto &m = *static_cast<move *>(ctx);
        long from = m.from, to = m.to;
        m.work();
        CHECK(from > 0);
        m.from = from - 1, m.to = to + 1;
    }
};

template <class Lock>
struct accounts : bank {
    struct alignas(128) account : Lock {
        long coins = 1;
    } all[ACCOUNTS];

    bool is_as_opened() const override {
        return std::all_of(all, all + ACCOUNTS, [](const account &each) { return each.coins == 1; });
    }
};

struct with_region {
    whenlock_t region = WHENLOCK_INIT;
};

struct region_each : accounts<with_region> {
    void transfer(int from, int to, const std::function<void()> &work) override {
        move m{all[from].coins, all[to].coins, work};
        whenlock_t *both[] = {&all[from].region, &all[to].region};
        CHECK(whenlock_when_all(both, 2, move::is_covered, move::run, &m, nullptr) == WHENLOCK_OK);
    }
};

struct one_region : accounts<with_region> {
    alignas(128) whenlock_t region = WHENLOCK_INIT;

    void transfer(int from, int to, const std::function<void()> &work) override {
        move m{all[from].coins, all[to].coins, work};
        CHECK(whenlock_when(&region, move::is_covered, move::run, &m) == WHENLOCK_OK);
    }
};

struct with_mutex {
    std::mutex mutex;
    std::condition_variable_any paid;
};

// Only a payment to `from` can make the guard true, so each account has a condition of its own.
struct mutex_each : accounts<with_mutex> {
    struct both {
        std::mutex &a, &b;

        void lock() { std::lock(a, b); }
        void unlock() { a.unlock(), b.unlock(); }
    };

    void transfer(int from, int to, const std::function<void()> &work) override {
        move m{all[from].coins, all[to].coins, work};
        {
            std::scoped_lock inside(all[from].mutex, all[to].mutex);
            both locks{all[from].mutex, all[to].mutex};
            all[from].paid.wait(locks, [&] { return move::is_covered(&m); });
            move::run(&m);
        }
        all[to].paid.notify_one();
    }
};

}  // namespace

std::unique_ptr<bank> make_bank(const std::string &contender) {
    if (contender == "when_all") return std::make_unique<region_each>();
    if (contender == "one-region") return std::make_unique<one_region>();
    CHECK(contender == "scoped_lock");
    return std::make_unique<mutex_each>();
}
