// whenlock.hpp. It is built by gcc and clang, as C++17 and C++20, with and without exceptions.
#include <algorithm>
#include <atomic>
#include <deque>
#include <memory>
#include <new>
#include <stdexcept>
#include <thread>
#include <vector>
#include <whenlock.hpp>

#include <unistd.h>

#include "scenarios.h"

using namespace std::chrono_literals;
using number = whenlock::region<int>;

static thread_local long allocations;

void *operator new(std::size_t size) { return allocations++, std::malloc(size); }
void operator delete(void *memory) noexcept { std::free(memory); }
void operator delete(void *memory, std::size_t) noexcept { std::free(memory); }

static whenlock::engine engine;
static const auto is_positive = [](int n) { return n > 0; };
static const auto itself = [](int n) { return n; };

template <class Call>
static std::thread waiter(number &region, Call call) {
    auto before = region.inspect().waiting;
    std::thread thread(call);
    while (region.inspect().waiting == before) std::this_thread::yield();
    return thread;
}

static void a_buffer_passes_items_that_can_only_be_moved() {
    using queue = std::deque<std::unique_ptr<int>>;
    whenlock::region<queue> items(queue{}, engine);
    std::thread producer([&] {
        for (int i = 0; i < 2000; i++) items.when([](const queue &q) { return q.size() < 2; })->push_back(std::make_unique<int>(i));
    });
    for (int i = 0; i < 2000; i++) {
        auto item = *items.delegate([](const queue &q) { return !q.empty(); }, [](queue &q) {
            auto first = std::move(q.front());
            q.pop_front();
            return first;
        });
        CHECK(*item == i);
    }
    producer.join();
}

static void failures_have_a_status() {
    number region(0, engine);
    CHECK(region.when(is_positive, 1ms).status() == WHENLOCK_TIMEOUT);
    CHECK(region.when(is_positive, -1h).status() == WHENLOCK_TIMEOUT);
    CHECK(region.when(is_positive, std::chrono::system_clock::now() + 1ms).status() == WHENLOCK_TIMEOUT);
    CHECK(region.when(is_positive, whenlock::only_if).status() == WHENLOCK_GUARD_FALSE);
    CHECK(region.delegate(is_positive, [](int &n) { n = 9; }, 0s).status() == WHENLOCK_TIMEOUT);
    auto held = region.enter();
    CHECK(*held == 0 && region.enter().status() == WHENLOCK_DEADLOCK);
    CHECK(held.wait(is_positive, 1ms) == WHENLOCK_TIMEOUT && region.inspect().held_by_me);
    auto moved = std::move(held);
    CHECK(moved.leave() == WHENLOCK_OK && !moved && moved.leave() == WHENLOCK_NOT_HELD);
    region.close();
    CHECK(region.enter().status() == WHENLOCK_CLOSED);
}

static void a_hold_is_left_and_entered_again() {
    number region(0, engine);
    auto held = region.enter();
    CHECK(held.enter() == WHENLOCK_DEADLOCK && held && held.leave() == WHENLOCK_OK);
    CHECK(held.when(is_positive, 1ms) == WHENLOCK_TIMEOUT && held.status() == WHENLOCK_TIMEOUT && !region.inspect().held);
    std::thread other([&] { ++*region.enter(); });
    CHECK(held.when(whenlock::equal(itself, 1)) == WHENLOCK_OK && *held == 1);
    other.join();
    CHECK(held.leave() == WHENLOCK_OK && held.enter(1h) == WHENLOCK_OK && held.leave() == WHENLOCK_OK);
#ifdef __cpp_exceptions
    try {
        (void)held.when([](int) -> bool { throw 1; });
        CHECK(false);
    } catch (int) {
        CHECK(!held && !region.inspect().held);
    }
#endif
    if (auto reader = region.read()) CHECK(reader.leave() == WHENLOCK_OK && reader.enter() == WHENLOCK_OK && region.inspect().read_by_me);
    region.close();
    CHECK(held.enter() == WHENLOCK_CLOSED && !held);
}

static void a_key_can_be_a_member_pointer() {
    struct base {
        unsigned char low = 0, high = 0;
    };
    struct state : base {
        double level = 0.5;
        int sum() const { return low + high; }
    };
    whenlock::region<state> region;
    CHECK(region.configure({nullptr, true}) == WHENLOCK_OK);
    std::vector<std::thread> threads;
    auto wait_for = [&](auto condition) {
        threads.emplace_back([&region, condition] { CHECK(region.when(condition)); });
        while (region.inspect().waiting != threads.size()) std::this_thread::yield();
    };
    for (int target = 1; target <= 4; target++) wait_for(whenlock::at_least(&state::low, target));
    wait_for(whenlock::equal(&state::high, 9));
    uint64_t cost = UINT64_MAX;
    for (int i = 0; i < 100; i++) {
        uint64_t before = region.inspect().guard_calls;
        CHECK(region.enter());
        cost = std::min(cost, region.inspect().guard_calls - before);
    }
    CHECK(cost == 2);
    region.enter()->high = 9;
    threads.back().join(), threads.pop_back();
    region.enter()->low = 4;
    for (auto &thread : threads) thread.join();
    CHECK(region.when(whenlock::equal(&state::sum, 13)) && !region.when(whenlock::at_most(&state::level, 0), 0s));

    whenlock::region<std::unique_ptr<state>> boxed(std::make_unique<state>());
    CHECK(boxed.when(whenlock::not_equal(&state::low, 1)));
}

static void a_token_is_waited_for_alone() {
    using std::chrono::steady_clock;
    whenlock::cancel_token stop;
    std::thread sleeper([&] { stop.wait(), CHECK(stop.is_cancelled()); });
    auto soon = steady_clock::now() + 1ms;
    CHECK(!stop.wait_until(soon) && steady_clock::now() >= soon && !stop.wait_for(-1h) && !stop.deadline());

    auto later = steady_clock::now() + 1h;
    whenlock::cancel_token request(&stop, later), step(&request), brief(nullptr, steady_clock::now() + 1ms);
    CHECK(*step.deadline() > later - 1min && *step.deadline() < later + 10min);
    CHECK(brief.wait_for(std::chrono::hours::max()) && brief.deadline() < later - 1min);
    stop.cancel();
    sleeper.join();
    CHECK(step.wait_for(0s) && step.wait_until(steady_clock::time_point::max()));
}

static void huge_limits_wait_and_nothing_allocates() {
    number region(0, engine);
    whenlock::cancel_token token;
    std::thread threads[] = {
        waiter(region, [&] {
            CHECK(*region.when(whenlock::at_least(itself, 1), {std::chrono::hours::max(), token}) >= 1);
            CHECK(allocations == 0);
        }),
        waiter(region, [&] {
            auto limit = std::chrono::steady_clock::time_point::max();
            CHECK(*region.delegate(whenlock::equal(itself, 1), [](int &n) { return ++n; }, limit) == 2);
            CHECK(allocations == 0);
        }),
    };
    CHECK(allocations > 0);
    ++*region.when(whenlock::at_most(itself, 0));
    for (auto &thread : threads) thread.join();
}

static void readers_enter_together() {
    number region(1, engine);
    auto held = region.read();
    static_assert(std::is_same_v<decltype(*held), const int &>);
    if (engine == whenlock::engine::rem) return CHECK(held.status() == WHENLOCK_UNSUPPORTED);
    whenlock::cancel_token token;
    std::thread([&] {
        CHECK(*region.read(is_positive) == 1 && !region.enter(0s));
        CHECK(region.read(0s));
        CHECK(region.read(token));
        CHECK(region.read({1s, token}));
    }).join();
    CHECK(held.wait(whenlock::at_least(itself, 2), 1ms) == WHENLOCK_TIMEOUT);
    static_assert(!std::is_convertible_v<int, whenlock::options>);
}

static void choose_runs_the_arm_that_it_reports() {
    number region(0, engine);
    std::tuple arms{std::pair{[](int n) { return n < 0; }, [](int &n) { n = 9; }}, std::pair{is_positive, [](int &n) { n *= 5; }}};
    CHECK(region.choose(arms, 0s).status() == WHENLOCK_TIMEOUT);
    auto thread = waiter(region, [&] { CHECK(*region.choose(arms) == 1 && allocations == 0); });
    CHECK(region.delegate(whenlock::always, [](int &n) { n++; }));
    thread.join();
    CHECK(*region.enter() == 5);
}

static void a_configured_region_has_a_name_an_invariant_and_counters() {
    number region(1, engine);
    CHECK(region.configure({"stock", true}, is_positive) == WHENLOCK_OK && region.configure({}) == WHENLOCK_BUSY);
    auto held = region.enter();
    CHECK(region.dump().find("region \"stock\"") == 0 && region.dump().back() != 0 && region.inspect().entries == 1);
    *held = 0;
    CHECK(held.leave() == WHENLOCK_INVARIANT);
}

static void tokens_end_waits() {
    number region(0, engine);
    whenlock::cancel_token parent, child(&parent);
    auto thread = waiter(region, [&] { CHECK(region.when(is_positive, child).status() == WHENLOCK_CANCELLED); });
    parent.cancel();
    thread.join();
#ifdef __cpp_lib_jthread
    std::stop_source source;
    thread = waiter(region, [&] { CHECK(region.when(is_positive, {source.get_token(), 1h}).status() == WHENLOCK_CANCELLED); });
    source.request_stop();
    thread.join();
    CHECK(region.enter(source.get_token()).status() == WHENLOCK_CANCELLED);
#endif
}

static void the_earliest_of_several_times_counts() {
    number region(0, engine);
    auto now = std::chrono::steady_clock::now();
    CHECK(region.when(is_positive, {1ms, 1h}).status() == WHENLOCK_TIMEOUT);
    CHECK(region.when(is_positive, {now + 1ms, now + 1h}).status() == WHENLOCK_TIMEOUT);
}

static void times_neither_wrap_nor_end_early() {
    using namespace std::chrono;
    using hourly = time_point<system_clock, hours>;
    number region(0, engine);
    CHECK(region.when(is_positive, hours::min()).status() == WHENLOCK_TIMEOUT);
    CHECK(region.when(is_positive, hourly::min()).status() == WHENLOCK_TIMEOUT);
    auto start = steady_clock::now();
    CHECK(!region.when(is_positive, duration<float>(0.002f)) && steady_clock::now() - start >= 2ms);
    CHECK(whenlock::cancel_token(nullptr, hourly::min()).is_cancelled());
    CHECK(!whenlock::cancel_token(nullptr, hourly::max()).is_cancelled());

    auto wait = [&](whenlock::options limit) { return waiter(region, [&, limit] { CHECK(region.when(is_positive, limit)); }); };
    std::thread threads[] = {wait(hourly::max()), wait(duration<uint64_t>::max()), wait(duration<double>::max())};
    ++*region.enter();
    for (auto &thread : threads) thread.join();
}

namespace com {
struct handle {
    int number = 1;
};
// Argument-dependent lookup finds this for a handle, and for every template that is given one.
template <class Anything>
void operator&(Anything &) = delete;
}  // namespace com

static void a_state_may_overload_the_address_operator() {
    whenlock::region<com::handle> region(com::handle{}, engine);
    auto key = [](const com::handle &handle) { return handle.number; };
    CHECK(region.configure({}, key) == WHENLOCK_OK);
    CHECK(region.when(whenlock::equal(key, 1))->number == 1);
    CHECK(region.enter().wait(key) == WHENLOCK_OK);
    CHECK(region.delegate(key, [](com::handle &handle) { return handle; })->number == 1);
    CHECK(region.choose(std::tuple{std::pair{key, key}, std::pair{key, key}}));
}

static void a_loop_over_a_hold_stays_inside() {
    whenlock::region<std::deque<int>> items(std::deque<int>{1, 2}, engine);
    for (int &item : items.enter()) item *= 2, CHECK(items.inspect().held_by_me);
    CHECK(!items.inspect().held && items.enter()->back() == 4);

    whenlock::region<int[3]> row;
    int zeros = 0;
    for (auto &item : row.read()) {
        static_assert(std::is_same_v<decltype(item), const int &>);
        zeros += item == 0 && row.inspect().read_by_me;
    }
    CHECK(zeros == 3);
}

static void a_region_destroys_its_state_once() {
    auto shared = std::make_shared<int>();
    {
        whenlock::region<std::shared_ptr<int>> one(shared, engine);
        whenlock::region<std::shared_ptr<int>[2]> two;
        for (auto &each : two.enter()) each = shared;
        CHECK(shared.use_count() == 4);
    }
    CHECK(shared.use_count() == 1);
}

static std::atomic<int> evaluations;

// How often one exit evaluates `condition` for a pool of 8, whose members come in by different calls.
template <class Condition>
static int evaluations_for_a_pool(Condition condition) {
    number region(0);
    std::vector<std::thread> pool;
    for (int i = 0; i < 2; i++) {
        pool.push_back(waiter(region, [&] { --*region.when(condition); }));
        pool.push_back(waiter(region, [&] { CHECK(region.delegate(condition, [](int &n) { n--; })); }));
        pool.push_back(waiter(region, [&, i] { CHECK(*region.delegate(condition, [i](int &n) { return n--, i; }) == i); }));
        pool.push_back(waiter(region, [&] {
            auto held = region.enter();
            CHECK(held.wait(condition) == WHENLOCK_OK && --*held >= 0);
        }));
    }
    // A waiter may still be testing itself as it lines up, so the cheapest of several exits counts.
    int fewest = INT32_MAX;
    for (int i = 0; i < 100; i++) {
        auto held = region.enter();
        evaluations = 0;
        held.leave();
        if (int count = evaluations) fewest = std::min(fewest, count);
    }
    *region.enter() = 8;
    for (auto &thread : pool) thread.join();
    CHECK(*region.enter() == 0);
    return fewest;
}

static void equal_guards_are_evaluated_once_for_a_pool() {
    CHECK(evaluations_for_a_pool([](int n) { return evaluations++, n > 0; }) == 1);
    CHECK(evaluations_for_a_pool(whenlock::not_equal([](int n) { return evaluations++, n; }, 0)) == 1);
    CHECK(evaluations_for_a_pool(+[](int n) { return evaluations++, n > 0; }) == 1);
    CHECK(evaluations_for_a_pool([least = 1](int n) { return evaluations++, n >= least; }) == 1);
    CHECK(evaluations_for_a_pool([&count = evaluations](int n) { return count++, n > 0; }) == 1);
    CHECK(evaluations_for_a_pool([least = 1](int n) mutable { return evaluations++, n >= least; }) == 8);
    CHECK(evaluations_for_a_pool([least = 1, count = &evaluations](int n) { return ++*count, n >= least; }) == 8);
}

#ifdef __cpp_exceptions
template <class Exception, class Call>
static bool throws(Call call) {
    try {
        call();
    } catch (const Exception &) {
        return true;
    }
    return false;
}

static void exceptions_reach_their_owners() {
    number region(0, engine);
    auto guard = [](int n) { return n > 0 ? throw std::domain_error("guard") : false; };
    auto body = [](int &) { throw std::range_error("body"); };
    std::thread threads[] = {
        waiter(region, [&] { CHECK(throws<std::domain_error>([&] { (void)region.when(guard); })); }),
        waiter(region, [&] { CHECK(throws<std::domain_error>([&] { (void)region.delegate(guard, body); })); }),
        waiter(region, [&] { CHECK(throws<std::range_error>([&] { (void)region.delegate(is_positive, body); })); }),
        waiter(region, [&] {
            std::tuple arms{std::pair{guard, body}, std::pair{guard, body}};
            CHECK(throws<std::domain_error>([&] { (void)region.choose(arms); }));
        }),
    };
    ++*region.enter();
    for (auto &thread : threads) thread.join();
    auto held = region.enter(0s);
    CHECK(throws<std::domain_error>([&] { (void)held.wait(guard); }) && region.inspect().held_by_me);
    CHECK(throws<whenlock::error>([&] { ++*region.enter(); }));
    whenlock::region<int[1]> closed;
    closed.close();
    CHECK(throws<whenlock::error>([&] { for (int &item : closed.enter()) item++; }));
}

static void a_shared_guard_throws_to_every_waiter() {
    number region(0, engine);
    auto guard = [](int n) { return n > 0 ? throw std::domain_error("guard") : false; };
    auto expect = [&](auto call) { return waiter(region, [call] { CHECK(throws<std::domain_error>(call)); }); };
    std::vector<std::thread> pool;
    for (int i = 0; i < 3; i++) {
        if (engine == whenlock::engine::relay) pool.push_back(expect([&] { (void)region.read(guard); }));
        pool.push_back(expect([&] { (void)region.when(guard); }));
        pool.push_back(expect([&] { (void)region.delegate(guard, [](int &n) { n = 9; }); }));
    }
    ++*region.enter();
    for (auto &thread : pool) thread.join();
    CHECK(*region.enter() == 1);
}

static void an_exception_outranks_the_invariant_that_it_broke() {
    number region(1, engine);
    CHECK(region.configure({}, is_positive) == WHENLOCK_OK);
    CHECK(throws<std::range_error>([&] {
        auto held = region.enter();
        *held = 0;
        throw std::range_error("half done");
    }));
    CHECK(throws<whenlock::error>([&] { (void)region.delegate(whenlock::always, [](int &) {}); }));
}
#endif

int main() {
    alarm(120);
    equal_guards_are_evaluated_once_for_a_pool();
    a_key_can_be_a_member_pointer();
    a_token_is_waited_for_alone();
    for (auto each : {whenlock::engine::relay, whenlock::engine::rem}) {
        engine = each;
        a_buffer_passes_items_that_can_only_be_moved();
        failures_have_a_status();
        a_hold_is_left_and_entered_again();
        huge_limits_wait_and_nothing_allocates();
        readers_enter_together();
        choose_runs_the_arm_that_it_reports();
        a_configured_region_has_a_name_an_invariant_and_counters();
        tokens_end_waits();
        the_earliest_of_several_times_counts();
        times_neither_wrap_nor_end_early();
        a_state_may_overload_the_address_operator();
        a_loop_over_a_hold_stays_inside();
        a_region_destroys_its_state_once();
#ifdef __cpp_exceptions
        exceptions_reach_their_owners();
        a_shared_guard_throws_to_every_waiter();
        an_exception_outranks_the_invariant_that_it_broke();
#endif
    }
}
