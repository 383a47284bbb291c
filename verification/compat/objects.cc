// `check` builds this twice, with a released whenlock.hpp (-DOLD) and with today's, and links the two.
// They must share regions, holds and tokens, and today's half must keep today's behaviour. Each release
// has an `options` of its own. COMPOSES says that the release has mutexes, waiters and several regions.
#include <cassert>
#include <thread>
#include <vector>
#include <whenlock.hpp>

#include <poll.h>
#include <unistd.h>

using namespace std::chrono_literals;
using list = whenlock::region<std::vector<int>>;

struct length {
    std::size_t operator()(const std::vector<int> &items) const { return items.size(); }
};

whenlock::held<std::vector<int>> old_wait(list &, int items, std::chrono::milliseconds, whenlock::cancel_token &);
void old_lifetimes();

// Both halves make the same templates from this, around options of different sizes.
static void use_every_call(list &region) {
    const whenlock::options limits = 1h;
    assert(region.delegate(whenlock::always, length(), limits));
    assert(region.enter(limits).wait(whenlock::always, limits) == WHENLOCK_OK);
    assert(region.delegate(length(), length(), whenlock::only_if).status() == WHENLOCK_GUARD_FALSE);
}

#ifdef COMPOSES
#include <whenlock_waiter.hpp>

// Named types and not lambdas, so that both halves make the very same templates.
struct is_even {
    bool operator()(const std::vector<int> &from, const std::vector<int> &to) const { return !from.empty() && to.size() % 2 == 0; }
};
struct is_odd {
    bool operator()(const std::vector<int> &items) const { return items.size() % 2 == 1; }
};
struct append {
    void operator()(std::vector<int> &items) const { items.push_back(0); }
};

// The two sides of a rally. `serve` moves an item when the length of `to` is even, and `answer` adds one when it is odd.
enum { SERVES = 100 };

static void serve(list &from, list &to) {
    for (int i = 0; i < SERVES; i++) {
        auto [source, target] = whenlock::when_all(std::tie(from, to), is_even(), 1h);
        target.push_back(source.back()), source.pop_back();
    }
}

static void answer(list &to, whenlock::mutex &mutex) {
    list idle;
    for (int i = 0; i < SERVES / 2; i++) {
        auto arms = std::tuple{whenlock::arm{idle, is_odd(), append()}, whenlock::arm{to, is_odd(), append()}};
        assert(whenlock::choose(arms, 1h)->index == 1);
    }
    whenlock::waiter waiter(to, is_odd());
    for (int answered = SERVES / 2; answered < SERVES;) {
        pollfd signal{waiter.fd(), POLLIN, 0};
        assert(poll(&signal, 1, -1) == 1);
        if (auto items = waiter.try_enter()) items->push_back(0), answered++;
    }
    mutex.lock(), mutex.unlock();
}

void old_serve(list &from, list &to);
void old_answer(list &to, whenlock::mutex &mutex);

#ifdef OLD
void old_serve(list &from, list &to) { serve(from, to); }
void old_answer(list &to, whenlock::mutex &mutex) { answer(to, mutex); }
#else
static void rally(decltype(serve) server, decltype(answer) answerer) {
    list from(std::vector<int>(SERVES, 1)), to;
    whenlock::mutex mutex;
    mutex.lock();
    std::thread other([&] { answerer(to, mutex); });
    server(from, to);
    assert(to.when(whenlock::equal(length(), 2 * SERVES)) && from.enter()->empty());
    mutex.unlock();
    other.join();
}
#endif
#endif

#ifdef OLD

whenlock::held<std::vector<int>> old_wait(list &region, int items, std::chrono::milliseconds limit, whenlock::cancel_token &token) {
    return region.when(whenlock::at_least(length(), items), {limit, token});
}

// This gives the linker an old copy of what main uses.
void old_lifetimes() {
    list region;
    whenlock::cancel_token token;
    assert(region.enter({1h, 1h})->empty());
    use_every_call(region);
}

#else

int main() {
    alarm(60);
    old_lifetimes();
#ifdef COMPOSES
    rally(old_serve, answer);
    rally(serve, old_answer);
#endif
    static list region;
    static whenlock::cancel_token token;
    use_every_call(region);
    assert(old_wait(region, 1, 1ms, token).status() == WHENLOCK_TIMEOUT);
    assert(region.when(whenlock::at_least(length(), 0.5), {0h, 1h}).status() == WHENLOCK_TIMEOUT);

    std::thread old([] { old_wait(region, 1, 1h, token)->push_back(2); });
    region.enter()->push_back(1);
    assert(region.when(whenlock::equal(length(), 2))->back() == 2);
    old.join();

    auto held = old_wait(region, 2, 1h, token);
    new whenlock::cancel_token(&token);
    std::exit(0);
}

#endif
