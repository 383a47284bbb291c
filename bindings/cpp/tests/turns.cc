// Whose turn it is: whenlock::fair, and pools on an ordinary region.
#include <whenlock.hpp>

#include <condition_variable>
#include <mutex>
#include <numeric>
#include <vector>

#include <poll.h>
#include <unistd.h>

#include "scenarios.h"

using namespace std::chrono_literals;

struct pool {
    int permits = 0;
    std::vector<int> served;
};
using region = whenlock::region<pool>;

static_assert(sizeof(whenlock::mutex) == sizeof(whenlock_t) && std::is_trivially_destructible_v<whenlock::mutex>);

enum way { thread, descriptor, callback, queued_descriptor, queued_callback, ways };
constexpr int clients = 2 * ways;

static const auto has_permit = [](const pool &p) { return p.permits > 0; };

static void until_waiting(whenlock_t *native, int calls) {
    whenlock_info info = WHENLOCK_INFO_INIT;
    while (whenlock_inspect(native, &info) == WHENLOCK_OK && int(info.waiting) != calls) std::this_thread::yield();
}

template <class Call>
static std::thread in_line(whenlock_t *native, int place, Call call) {
    std::thread started(call);
    until_waiting(native, place + 1);
    return started;
}

static std::vector<int> numbers(int from, int to) {
    std::vector<int> all(to - from);
    std::iota(all.begin(), all.end(), from);
    return all;
}

// Waits in one of the ways, and then takes a permit.
template <class Condition>
static whenlock_status take(region &shared, int how, int me, Condition condition, whenlock::cancel_token &token) {
    auto use = [me](whenlock::held<pool> held) {
        if (held) held->permits--, held->served.push_back(me);
        return held.status();
    };
    if (how == thread) return use(shared.when(condition, token));

    std::mutex mutex;
    std::condition_variable changed;
    bool is_woken = false;
    auto wake = [&] {
        std::lock_guard lock(mutex);
        is_woken = true;
        changed.notify_one();
    };
    auto limits = how >= queued_descriptor ? whenlock::options{token, whenlock::queued} : whenlock::options{token};
    bool has_callback = how == callback || how == queued_callback;
    auto waiter = has_callback ? whenlock::waiter<pool>(shared, condition, wake, limits) : whenlock::waiter<pool>(shared, condition, limits);
    for (;;) {
        if (has_callback) {
            std::unique_lock lock(mutex);
            changed.wait(lock, [&] { return std::exchange(is_woken, false); });
        } else {
            pollfd watched{waiter.fd(), POLLIN, 0};
            CHECK(poll(&watched, 1, -1) == 1);
        }
        if (auto status = use(waiter.try_enter()); status != WHENLOCK_PENDING) return status;
    }
}

static void a_fair_region_admits_in_order_of_arrival_and_misses_no_state() {
    region shared({}, whenlock::fair);
    whenlock::cancel_token token;
    std::vector<std::thread> line;
    for (int me = 0; me < clients; me++) {
        line.push_back(in_line(shared.native_handle(), me, [&, me] {
            auto status = me % 2 ? take(shared, me % ways, me, has_permit, token)
                                 : take(shared, me % ways, me, whenlock::at_least(&pool::permits, clients - me), token);
            CHECK(status == WHENLOCK_OK);
        }));
    }
    shared.enter()->permits = clients;
    CHECK(shared.enter()->served == numbers(0, clients));
    for (auto &each : line) each.join();
}

static void a_cancelled_waiter_passes_its_turn_on(int how) {
    region shared({}, whenlock::fair);
    whenlock::cancel_token token, never;
    auto first = in_line(shared.native_handle(), 0, [&] { CHECK(take(shared, how, 0, has_permit, token) == WHENLOCK_CANCELLED); });
    auto second = in_line(shared.native_handle(), 1, [&] { CHECK(take(shared, how, 1, has_permit, never) == WHENLOCK_OK); });
    {
        auto held = shared.enter();
        held->permits = 1;
        token.cancel();
        first.join();
    }
    CHECK(shared.enter()->served == numbers(1, 2));
    second.join();
}

// Nobody stops asking until everybody has had enough, so a client that starves meets the watchdog.
static void a_busy_pool_serves_every_client(whenlock::engine kind) {
    constexpr int enough = 20;
    region shared({2, {}}, kind);
    whenlock::cancel_token stop;
    std::atomic<int> hungry{clients};
    std::vector<std::thread> all;
    for (int me = 0; me < clients; me++) {
        all.emplace_back([&, me] {
            for (int turns = 1; take(shared, me % ways, me, has_permit, stop) == WHENLOCK_OK; turns++) {
                if (turns == enough && --hungry == 0) stop.cancel();
                std::this_thread::sleep_for(50us);  // the work
                shared.enter()->permits++;
            }
        });
    }
    for (auto &each : all) each.join();
    CHECK(hungry == 0 && shared.enter()->permits == 2);
}

// The readers are not next to each other in the line, so each is inside alone.
static void a_fair_mutex_admits_readers_and_writers_in_order() {
    whenlock::mutex mutex(whenlock::fair);
    std::vector<int> served;
    std::vector<std::thread> line;
    mutex.lock();
    for (int me = 0; me < clients; me++) {
        line.push_back(in_line(mutex.native_handle(), me, [&, me] {
            if (me % 3 == 0) mutex.lock();
            if (me % 3 == 1) mutex.lock_shared();
            if (me % 3 == 2) mutex.lock_when([&] { return !served.empty(); });
            served.push_back(me);
            me % 3 == 1 ? mutex.unlock_shared() : mutex.unlock();
        }));
    }
    mutex.unlock();
    std::unique_lock newcomer(mutex);
    CHECK(served == numbers(0, clients));
    for (auto &each : line) each.join();
}

// A request for five permits among requests for one. The head of the line holds the turnstile while it waits.
static void a_turnstile_lets_a_large_request_through() {
    whenlock::mutex turnstile(whenlock::fair);
    region shared;
    auto request = [&](int me, int count) {
        std::lock_guard head(turnstile);
        auto held = shared.when(whenlock::at_least(&pool::permits, count), whenlock::nested);
        held->permits -= count, held->served.push_back(me);
    };
    std::vector<std::thread> line;
    line.push_back(in_line(shared.native_handle(), 0, [&] { request(0, 5); }));
    for (int me = 1; me < 4; me++) line.push_back(in_line(turnstile.native_handle(), me - 1, [&, me] { request(me, 1); }));
    for (int i = 0; i < 5 + 3; i++) shared.enter()->permits++;
    for (auto &each : line) each.join();
    CHECK(shared.enter()->served == numbers(0, 4));
}

int main() {
    alarm(120);
    CHECK(region({}, whenlock::fair).dump().find("fair") != std::string::npos);
    for (int round = 0; round < 20; round++) {
        a_fair_region_admits_in_order_of_arrival_and_misses_no_state();
        for (int how = 0; how < ways; how++) a_cancelled_waiter_passes_its_turn_on(how);
        a_fair_mutex_admits_readers_and_writers_in_order();
        a_turnstile_lets_a_large_request_through();
    }
    a_busy_pool_serves_every_client(whenlock::engine::relay);
    a_busy_pool_serves_every_client(whenlock::fair);
}
