// usage: cpp_mutex [SCENARIO]
// whenlock::mutex. A scenario is one that ends the process.
#include <whenlock.hpp>

#include <algorithm>
#include <condition_variable>
#include <mutex>
#include <shared_mutex>
#include <stdexcept>
#include <vector>

#include <sys/wait.h>
#include <unistd.h>

#include "scenarios.h"

using namespace std::chrono_literals;
using std::chrono::steady_clock;

static_assert(std::is_standard_layout_v<whenlock::mutex> && std::is_trivially_destructible_v<whenlock::mutex>);
static_assert(std::is_nothrow_default_constructible_v<whenlock::mutex> && !std::is_move_constructible_v<whenlock::mutex>);
static_assert(sizeof(whenlock::mutex) == sizeof(whenlock_t));
[[maybe_unused]] constexpr whenlock::mutex made_by_the_compiler;

#ifdef __cpp_constinit
constinit
#endif
static whenlock::mutex global;

static const auto never = [] { return false; };

static whenlock_info inspect(whenlock::mutex &mutex) {
    whenlock_info info = WHENLOCK_INFO_INIT;
    CHECK(whenlock_inspect(mutex.native_handle(), &info) == WHENLOCK_OK);
    return info;
}

template <class Call>
static std::thread waiter(whenlock::mutex &mutex, Call call) {
    auto before = inspect(mutex).waiting;
    std::thread thread(call);
    while (inspect(mutex).waiting == before) std::this_thread::yield();
    return thread;
}

static void the_standard_locks_work() {
    whenlock::mutex first, second;
    int count = 0;
    auto add_under_both = [&](whenlock::mutex *a, whenlock::mutex *b) {
        for (int i = 0; i < 1000; i++) {
            std::scoped_lock both(*a, *b);
            count++;
        }
    };
    std::thread other(add_under_both, &first, &second);
    add_under_both(&second, &first);
    other.join();
    CHECK(count == 2000);

    std::shared_lock reading(first);
    std::thread([&] {
        CHECK(std::shared_lock(first, 1h).owns_lock());
        CHECK(std::shared_lock(first, steady_clock::now() + 1h).owns_lock());
        CHECK(!std::unique_lock(first, std::try_to_lock).owns_lock());
    }).join();
}

static void old_and_new_waits_share_it() {
    whenlock::mutex mutex;
    std::condition_variable_any changed;
    int ball = 0;
    std::thread old([&] {
        std::unique_lock lock(mutex);
        for (; ball < 200; ball++) changed.wait(lock, [&] { return ball % 2 == 1; });
    });
    for (int mine = 0; mine < 200; mine += 2) {
        std::lock_guard lock(mutex);
        mutex.await([&] { return ball == mine; });
        ball++;
        changed.notify_one();
    }
    old.join();
    std::shared_lock reading(mutex);
    CHECK(!changed.wait_for(reading, 1ms, never));
    mutex.assert_held_shared();
}

static void its_holder_cannot_take_it_again() {
    auto all_fail = [] {
        CHECK(!global.try_lock() && !global.try_lock_for(1h) && !global.try_lock_until(steady_clock::now() + 1h));
        CHECK(!global.try_lock_shared() && !global.try_lock_shared_for(1h) && !global.try_lock_shared_until(steady_clock::now() + 1h));
    };
    global.lock(), all_fail(), global.assert_held(), global.assert_held_shared(), global.unlock();
    global.lock_shared(), all_fail(), global.assert_held_shared(), global.unlock_shared();
}

// It moves only when it is read.
struct slow_clock {
    using rep = int;
    using period = std::micro;
    using duration = std::chrono::duration<rep, period>;
    using time_point = std::chrono::time_point<slow_clock>;
    static constexpr bool is_steady = false;
    static inline int ticks = 0;
    static time_point now() { return time_point(duration(ticks++)); }
};

static void any_clock_and_any_duration_will_do() {
    using seconds = std::chrono::duration<double>;
    using hour = std::chrono::time_point<std::chrono::system_clock, std::chrono::hours>;
    whenlock::mutex mutex;
    CHECK(mutex.try_lock_until(hour::min()));
    std::thread([&] {
        CHECK(!mutex.try_lock_for(std::chrono::hours::min()) && !mutex.try_lock_shared_for(seconds(-1e300)));
        CHECK(!mutex.try_lock_for(seconds(std::numeric_limits<double>::quiet_NaN())) && !mutex.try_lock_shared_until(hour::min()));
        auto end = steady_clock::now() + 1ms;
        CHECK(!mutex.try_lock_until(end) && steady_clock::now() >= end);
        CHECK(!mutex.try_lock_until(slow_clock::time_point(5us)) && slow_clock::ticks > 5);
    }).join();
    std::thread threads[] = {
        waiter(mutex, [&] { CHECK(std::unique_lock(mutex, std::chrono::hours::max()).owns_lock()); }),
        waiter(mutex, [&] { CHECK(std::unique_lock(mutex, hour::max()).owns_lock()); }),
        waiter(mutex, [&] { CHECK(std::shared_lock(mutex, seconds(std::numeric_limits<double>::infinity())).owns_lock()); }),
        waiter(mutex, [&] { CHECK(std::shared_lock(mutex, steady_clock::time_point::max()).owns_lock()); }),
    };
    mutex.unlock();
    for (auto &thread : threads) thread.join();
}

static void limits_end_a_wait() {
    whenlock::mutex mutex;
    whenlock::cancel_token stop;
    CHECK(!mutex.lock_when(never, 1ms) && !mutex.lock_shared_when(never, steady_clock::now() + 1ms));
    CHECK(!mutex.lock_when(never, whenlock::only_if) && !inspect(mutex).held);
    auto entering = waiter(mutex, [&] { CHECK(!mutex.lock_when(never, stop) && !inspect(mutex).held_by_me); });
    auto reading = waiter(mutex, [&] {
        std::shared_lock lock(mutex);
        CHECK(!mutex.await(never, {1h, stop}) && inspect(mutex).read_by_me);
    });
    stop.cancel();
    entering.join(), reading.join();
    CHECK(mutex.lock_when(whenlock::always, 1h) && !mutex.await(never, 1ms) && mutex.await([] { return true; }, 0s));
    mutex.assert_held(), mutex.unlock();
}

// Readers and writers wait, lock and unlock, so each kind of thread runs the other's guards.
static void a_guard_may_assert_that_the_mutex_is_held() {
    whenlock::mutex mutex;
    int turn = 0;
    auto current = [&] { return mutex.assert_held(), turn; };
    auto write = [&](int first) {
        for (int mine = first; mine < 400; mine += 2) mutex.lock_when([&] { return current() == mine; }), turn++, mutex.unlock();
    };
    std::thread even(write, 0), odd(write, 1);
    mutex.lock_shared_when([&] { return current() > 0; });
    for (int wanted = 0; wanted <= 400; wanted += 4) mutex.await(whenlock::at_least(current, wanted));
    CHECK(turn == 400 && inspect(mutex).read_by_me);
    mutex.unlock_shared();
    even.join(), odd.join();
}

static short turn;

// Gives how many evaluations one unlock makes, with eight threads waiting for their turns.
template <class MakeCondition>
static uint64_t cost_of_turns(MakeCondition make_condition) {
    whenlock::mutex mutex;
    whenlock_config config = WHENLOCK_CONFIG_INIT;
    config.flags = WHENLOCK_COUNTERS;
    CHECK(whenlock_configure(mutex.native_handle(), &config) == WHENLOCK_OK);
    turn = 0;
    std::vector<std::thread> threads;
    for (int mine = 8; mine > 0; mine--) {
        threads.push_back(waiter(mutex, [&, mine] {
            mutex.lock_when(make_condition(turn, mine));
            mutex.await(whenlock::at_least(&turn, mine));
            CHECK(turn++ == mine);
            mutex.unlock();
        }));
    }
    // The least of several, because a thread that has only just stood in line may test too.
    uint64_t cost = UINT64_MAX;
    for (int i = 0; i < 100; i++) {
        mutex.lock();
        uint64_t before = inspect(mutex).guard_calls;
        mutex.unlock(), mutex.lock();
        cost = std::min(cost, inspect(mutex).guard_calls - before);
        mutex.unlock();
    }
    mutex.lock(), turn++, mutex.unlock();
    for (auto &thread : threads) thread.join();
    CHECK(whenlock_destroy(mutex.native_handle()) == WHENLOCK_OK);
    return cost;
}

static void waiters_share_a_key() {
    CHECK(cost_of_turns([](short &now, int mine) { return whenlock::equal(&now, mine); }) == 1);
    CHECK(cost_of_turns([](short &now, int mine) { return whenlock::equal([&now] { return now; }, mine); }) == 1);
    CHECK(cost_of_turns([](short &now, int mine) { return whenlock::equal([&now, more = 0] { return now + more; }, mine); }) == 8);
}

static void waiters_share_a_guard_that_captures_the_same() {
    CHECK(cost_of_turns([](short &now, int) { return [&now] { return now > 0; }; }) == 1);
    CHECK(cost_of_turns([](short &, int mine) { return [mine] { return turn == mine; }; }) == 8);
}

static void keys_of_one_type_are_told_apart() {
    whenlock::mutex mutex;
    int counts[2] = {};
    auto wait_on = [&](int *count) {
        return waiter(mutex, [&mutex, count] { mutex.lock_when(whenlock::equal([count] { return *count; }, 1)), mutex.unlock(); });
    };
    std::thread threads[] = {wait_on(&counts[0]), wait_on(&counts[1])};
    for (int i : {1, 0}) mutex.lock(), counts[i]++, mutex.unlock(), threads[i].join();
}

static void the_last_user_destroys_it_while_another_is_still_in_unlock() {
    struct counted {
        whenlock::mutex mutex;
        int users = 2;
    };
    std::vector<counted *> objects(2000);
    for (auto &object : objects) object = new counted;
    auto use = [&](bool waits) {
        for (counted *object : objects) {
            object->mutex.lock();
            if (waits) object->mutex.await(whenlock::equal(&object->users, 1));
            bool is_last = --object->users == 0;
            object->mutex.unlock();
            if (is_last) std::fill_n(reinterpret_cast<volatile char *>(object), sizeof *object, -1), delete object;
        }
    };
    std::thread other(use, true);
    use(false);
    other.join();
}

#ifndef _WIN32
static void a_child_of_fork_constructs_it_again() {
    global.lock();
    auto stranded = waiter(global, [] { std::lock_guard lock(global); });
    pid_t child = fork();
    if (child == 0) {
        alarm(120);
        new (&global) whenlock::mutex;
        // More entries than may overtake a waiter.
        for (int i = 0; i < 50000; i++) std::lock_guard lock(global);
        _exit(0);
    }
    global.unlock();
    stranded.join();
    int status = -1;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}
#endif

#ifdef __cpp_exceptions
template <class Call>
static bool fails_with(std::errc code, Call call) {
    try {
        call();
    } catch (const std::system_error &error) {
        return error.code() == code;
    }
    return false;
}

static void misuse_throws_what_the_standard_names() {
    whenlock::mutex mutex;
    CHECK(fails_with(std::errc::operation_not_permitted, [&] { mutex.await(never); }));
    std::lock_guard lock(mutex);
    CHECK(fails_with(std::errc::resource_deadlock_would_occur, [&] { mutex.lock(); }));
    CHECK(fails_with(std::errc::resource_deadlock_would_occur, [&] { mutex.lock_shared(); }));
    CHECK(fails_with(std::errc::resource_deadlock_would_occur, [&] { (void)mutex.lock_when(never, 1h); }));
    mutex.assert_held();
}

static void a_guards_exception_reaches_its_owner() {
    whenlock::mutex mutex;
    bool is_broken = false;
    auto guard = [&] { return is_broken ? throw std::system_error(std::make_error_code(std::errc::io_error)) : false; };
    auto entering = waiter(mutex, [&] { CHECK(fails_with(std::errc::io_error, [&] { mutex.lock_when(guard); }) && !inspect(mutex).held_by_me); });
    auto inside = waiter(mutex, [&] {
        std::lock_guard lock(mutex);
        CHECK(fails_with(std::errc::io_error, [&] { mutex.await(guard); }) && inspect(mutex).held_by_me);
    });
    mutex.lock(), is_broken = true, mutex.unlock();
    entering.join(), inside.join();
}
#endif

static void exit_while_it_is_in_use() {
    static struct last_words {
        ~last_words() { global.lock(), std::puts("still usable"), global.unlock(); }
    } words;
    waiter(global, [] { global.lock_when(never); }).detach();
    std::thread([] {
        for (;;) std::lock_guard lock(global);
    }).detach();
    static whenlock::mutex kept;
    kept.lock();
    std::exit(7);
}

int main(int count, char **arguments) {
    alarm(120);
    std::string scenario = count > 1 ? arguments[1] : "";
    if (scenario == "exit") exit_while_it_is_in_use();
    if (scenario == "unlock") global.unlock();
    if (scenario == "lock_twice") global.lock(), global.lock();
    if (scenario == "assert_held") global.lock(), std::thread([] { global.assert_held(); }).join();
    if (scenario == "assert_held_by_a_reader") global.lock_shared(), global.assert_held();
    if (scenario == "assert_held_shared") global.lock_shared(), std::thread([] { global.assert_held_shared(); }).join();
    if (count > 1) return 0;

    the_standard_locks_work();
    old_and_new_waits_share_it();
    its_holder_cannot_take_it_again();
    any_clock_and_any_duration_will_do();
    limits_end_a_wait();
    a_guard_may_assert_that_the_mutex_is_held();
    waiters_share_a_key();
    waiters_share_a_guard_that_captures_the_same();
    keys_of_one_type_are_told_apart();
    the_last_user_destroys_it_while_another_is_still_in_unlock();
#ifndef _WIN32
    a_child_of_fork_constructs_it_again();
#endif
#ifdef __cpp_exceptions
    misuse_throws_what_the_standard_names();
    a_guards_exception_reaches_its_owner();
#endif
}
