// whenlock_several.hpp and whenlock_waiter.hpp. Either brings in the rest.
#include <whenlock_waiter.hpp>

#include <atomic>
#include <deque>
#include <numeric>
#include <stdexcept>

#include <fcntl.h>
#include <poll.h>
#include <unistd.h>

#include "scenarios.h"

using namespace std::chrono_literals;
using whenlock::arm;
using number = whenlock::region<int>;
using queue = std::deque<std::unique_ptr<int>>;

static whenlock::engine engine;
static const auto is_positive = [](int n) { return n > 0; };
static const auto itself = [](int n) { return n; };
static const auto take = [](int &n) { return n--; };

template <class Call>
static std::thread in_line(number &region, Call call) {
    std::thread thread(call);
    while (region.dump().find("has waited") == std::string::npos) std::this_thread::yield();
    return thread;
}

template <class... Regions>
static bool are_idle(Regions &...regions) {
    return ((!regions.inspect().held && regions.inspect().waiting == 0) && ...);
}

static void a_joint_hold_has_a_typed_part_for_each_region() {
    whenlock::region<queue> inbox(queue{}, engine);
    whenlock::region<std::string> log;
    std::thread producer([&] {
        for (int i = 0; i < 200; i++) inbox.when([](const queue &q) { return q.empty(); })->push_back(std::make_unique<int>(i));
    });
    for (std::size_t i = 0; i < 200; i++) {
        auto [in, text] = whenlock::when_all(std::tie(inbox, log), [i](const queue &q, const std::string &s) { return !q.empty() && s.size() == i; });
        static_assert(std::is_same_v<decltype(text), std::string &>);
        CHECK(inbox.inspect().held_by_me && log.inspect().held_by_me && *in.front() == int(i));
        in.pop_front(), text += '.';
    }
    producer.join();
    CHECK(are_idle(inbox, log));
}

static void a_joint_call_that_fails_has_a_status() {
    number a(1, engine), b;
    whenlock::cancel_token stop;
    auto both = [](int m, int n) { return m && n; };
    CHECK(whenlock::when_all(std::tie(a, b), both, 1ms).status() == WHENLOCK_TIMEOUT);
    CHECK(whenlock::when_all(std::tie(a, b), both, whenlock::only_if).status() == WHENLOCK_GUARD_FALSE);
    CHECK(whenlock::when_all(std::tie(a, a), both).status() == WHENLOCK_INVALID);
    auto waiting = in_line(b, [&] { CHECK(whenlock::when_all(std::tie(a, b), both, {1h, stop}).status() == WHENLOCK_CANCELLED); });
    stop.cancel(), waiting.join();

    auto held = whenlock::when_all(std::tie(b, a), whenlock::always);
    auto moved = std::move(held);
    CHECK(!held && moved.get<1>() == 1 && whenlock::when_all(std::tie(a), is_positive).status() == WHENLOCK_DEADLOCK);
    CHECK(moved.leave() == WHENLOCK_OK && moved.leave() == WHENLOCK_NOT_HELD && are_idle(a, b));

    CHECK(b.configure({}, [](int n) { return n == 0; }) == WHENLOCK_OK);
    auto breaking = whenlock::when_all(std::tie(a, b), whenlock::always);
    breaking.get<1>()++;
    CHECK(breaking.leave() == WHENLOCK_INVARIANT && are_idle(a, b));
}

// The same region, for ever.
struct endless {
    number *region;
    endless begin() const { return *this; }
    endless end() const { return *this; }
    number &operator*() const { return *region; }
    void operator++() {}
    bool operator!=(endless) const { return true; }
};

static void a_range_of_regions_is_held_as_a_range_of_states() {
    std::vector<number> accounts(64);
    auto adds_up = [](const whenlock::states<int> &all) { return all.size() == 64 && all[63] && std::accumulate(all.begin(), all.end(), 0) == 2; };
    auto waiting = in_line(accounts[63], [&] {
        for (int &balance : whenlock::when_all(accounts, adds_up)) CHECK(accounts[9].inspect().held_by_me), balance++;
    });
    for (int i : {63, 0}) ++*accounts[i].enter();
    waiting.join();

    auto owned = std::make_unique<number>(7, engine);
    std::vector<number *> pointers{owned.get(), &accounts[63]};
    auto held = whenlock::when_all(pointers, whenlock::always);
    auto moved = std::move(held);
    CHECK(!held && moved.size() == 2 && moved[0] == 7 && moved[1] == 2 && moved.leave() == WHENLOCK_OK && !moved);
    CHECK(whenlock::when_all(std::array{std::ref(accounts[1])}, whenlock::always)[0] == 1);
    std::unique_ptr<number> owners[] = {std::move(owned)};
    CHECK(whenlock::when_all(owners, whenlock::always)[0] == 7);

    pointers.push_back(nullptr);
    CHECK(whenlock::when_all(pointers, whenlock::always).status() == WHENLOCK_INVALID);
    CHECK(whenlock::when_all(std::vector<number *>(), whenlock::always).status() == WHENLOCK_INVALID);
    CHECK(whenlock::when_all(endless{&accounts[0]}, whenlock::always).status() == WHENLOCK_INVALID && are_idle(accounts[0], *owners[0]));
}

static void a_choice_gives_the_index_and_the_value() {
    number a(0, engine), b;
    auto arms = std::tuple{arm{a, is_positive, take}, arm{b, whenlock::at_least(itself, 5), take}};
    auto waiting = in_line(b, [&] {
        auto [index, value] = *whenlock::choose(arms);
        CHECK(index == 1 && value == 5);
    });
    while (b.dump().find("key >= 5") == std::string::npos) std::this_thread::yield();
    for (int n : {4, 5}) *b.enter() = n;
    waiting.join();
    CHECK(whenlock::choose(arms, 1ms).status() == WHENLOCK_TIMEOUT);
    b.close(), *a.enter() = 1;
    CHECK(whenlock::choose(arms)->index == 0);
    a.close();
    CHECK(whenlock::choose(arms).status() == WHENLOCK_CLOSED && are_idle(a, b));
}

static void bodies_may_give_different_types_or_nothing() {
    whenlock::region<queue> jobs(queue{}, engine);
    number stop;
    auto has_job = [](const queue &q) { return !q.empty(); };
    auto next = [&] {
        return *whenlock::choose(std::tuple{arm{jobs, has_job, [](queue &q) { return std::move(std::exchange(q, {}).front()); }},
                                            arm{stop, is_positive, [](int &) {}}});
    };
    jobs.enter()->push_back(std::make_unique<int>(7));
    CHECK(*std::get<0>(next().value) == 7);
    *stop.enter() = 1;
    CHECK(std::holds_alternative<whenlock::done>(next().value));
    CHECK(whenlock::choose(std::tuple{arm{stop, whenlock::always, [](int &n) { n = 9; }}}));
    CHECK(*stop.enter() == 9);
}

static void a_vector_of_arms_is_a_choice() {
    std::vector<number> queues(64);
    std::vector<decltype(arm{queues[0], is_positive, take})> arms;
    CHECK(whenlock::choose(arms).status() == WHENLOCK_INVALID);
    for (auto &each : queues) arms.push_back({each, is_positive, take});
    auto waiting = in_line(queues[41], [&] { CHECK(whenlock::choose(arms)->index == 41); });
    ++*queues[41].enter();
    waiting.join();
    CHECK(*queues[41].enter() == 0);
}

static bool is_readable(const whenlock::waiter<int> &waiter, int timeout) {
    pollfd watched{waiter.fd(), POLLIN, 0};
    return poll(&watched, 1, timeout) == 1;
}

static void a_waiter_has_a_descriptor() {
    number items;
    whenlock::waiter first(items, whenlock::at_least(itself, 2));
    auto ready = std::move(first);
    int fd = ready.fd();
    CHECK(!first && first.try_enter().status() == WHENLOCK_INVALID && !ready.deadline());
    ++*items.enter();
    CHECK(!is_readable(ready, 0) && ready.try_enter().status() == WHENLOCK_PENDING);
    std::thread([&] { *items.enter() = 3; }).join();
    for (int left : {3, 2}) CHECK(is_readable(ready, 0) && (*ready.try_enter())-- == left);
    CHECK(!is_readable(ready, 0));

    auto begun = std::chrono::steady_clock::now();
    ready = whenlock::waiter(items, [wanted = std::make_unique<int>(9)](int n) { return n == *wanted; }, 2ms);
    CHECK(fcntl(fd, F_GETFD) == -1 && items.inspect().waiting == 1 && ready.deadline() >= begun + 2ms);
    CHECK(is_readable(ready, -1) && ready.try_enter().status() == WHENLOCK_TIMEOUT);
}

static void a_waiter_has_a_callback() {
    number items;
    int woken[2] = {};
    std::optional<whenlock::waiter<int>> first, once;
    first.emplace(items, is_positive, [&] { woken[0]++; }, whenlock::queued);
    whenlock::waiter second(items, is_positive, [&] { woken[1]++; }, whenlock::queued);
    once.emplace(items, is_positive, [&] { once.reset(); });
    ++*items.enter();
    CHECK(woken[0] == 1 && woken[1] == 0 && !once && second.fd() == -1);
    first.reset();
    CHECK(woken[1] == 1 && (*second.try_enter())-- == 1);

    number on_rem(0, whenlock::engine::rem);
    whenlock::waiter refused(on_rem, whenlock::always, [&] { woken[0]++; });
    CHECK(!refused && woken[0] == 2 && refused.try_enter().status() == WHENLOCK_UNSUPPORTED);
}

static void tokens_end_a_waiters_wait() {
    number items;
    whenlock::cancel_token token;
    whenlock::waiter plain(items, is_positive, token);
#ifdef __cpp_lib_jthread
    std::stop_source source, idle;
    whenlock::waiter stopped(items, is_positive, {source.get_token(), token});
    whenlock::waiter nested(items, is_positive, {idle.get_token(), token});
    std::optional<whenlock::waiter<int>> once;
    once.emplace(items, is_positive, [&] { once.reset(); }, source.get_token());
    source.request_stop();
    CHECK(is_readable(stopped, 0) && stopped.try_enter().status() == WHENLOCK_CANCELLED && !once && !is_readable(nested, 0));
#endif
    CHECK(!is_readable(plain, 0));
    token.cancel();
    CHECK(is_readable(plain, 0) && plain.try_enter().status() == WHENLOCK_CANCELLED);
#ifdef __cpp_lib_jthread
    CHECK(is_readable(nested, 0) && nested.try_enter().status() == WHENLOCK_CANCELLED);
#endif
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

static const auto throws_at_one = [](int n) { return n == 1 ? throw std::range_error("one") : n > 1; };

static void exceptions_reach_their_owners() {
    number a(0, engine), b;
    auto joint = [](int m, int) { return throws_at_one(m); };
    auto must_not_run = [](int &) { CHECK(!"this body runs"); };
    std::function<void()> calls[] = {
        [&] { (void)whenlock::when_all(std::tie(a, b), joint); },
        [&] { (void)whenlock::when_all(std::array{&a, &b}, [](auto &all) { return throws_at_one(all[0]); }); },
        [&] { (void)whenlock::choose(std::tuple{arm{b, is_positive, must_not_run}, arm{a, throws_at_one, must_not_run}}); },
        [&] { (void)whenlock::choose(std::tuple{arm{a, is_positive, [](int &n) { return throws_at_one(n); }}}); },
    };
    for (auto &call : calls) {
        *a.enter() = 0;
        auto waiting = in_line(a, [&] { CHECK(throws<std::range_error>(call)); });
        *a.enter() = 1;
        waiting.join();
        CHECK(are_idle(a, b));
    }

    CHECK(throws<whenlock::error>([&] { [[maybe_unused]] auto [m, n] = whenlock::when_all(std::tie(a, a), whenlock::always); }));
    CHECK(throws<whenlock::error>([&] { (void)whenlock::when_all(std::array{&a, &a}, whenlock::always).begin(); }));
    CHECK(a.configure({}, [](int n) { return n > 0; }) == WHENLOCK_OK);
    CHECK(throws<whenlock::error>([&] { (void)whenlock::choose(std::tuple{arm{a, is_positive, take}}); }) && are_idle(a, b));
}

static void a_waiter_goes_on_after_its_guard_has_thrown() {
    number items, on_rem(0, whenlock::engine::rem);
    whenlock::waiter ready(items, throws_at_one);
    std::thread([&] { *items.enter() = 1; }).join();
    *items.enter() = 0;
    CHECK(is_readable(ready, 0) && throws<std::range_error>([&] { (void)ready.try_enter(); }) && !items.inspect().held);
    CHECK(!is_readable(ready, 0));
    *items.enter() = 2;
    CHECK(is_readable(ready, 0) && *ready.try_enter() == 2);
    CHECK(throws<whenlock::error>([&] { whenlock::waiter(on_rem, is_positive).fd(); }));
}
#endif

int main() {
    alarm(120);
    for (auto each : {whenlock::engine::relay, whenlock::engine::rem}) {
        engine = each;
        a_joint_hold_has_a_typed_part_for_each_region();
        a_joint_call_that_fails_has_a_status();
        a_range_of_regions_is_held_as_a_range_of_states();
        a_choice_gives_the_index_and_the_value();
        bodies_may_give_different_types_or_nothing();
        a_vector_of_arms_is_a_choice();
#ifdef __cpp_exceptions
        exceptions_reach_their_owners();
#endif
    }
    a_waiter_has_a_descriptor();
    a_waiter_has_a_callback();
    tokens_end_a_waiters_wait();
#ifdef __cpp_exceptions
    a_waiter_goes_on_after_its_guard_has_thrown();
#endif
}
