// `check` builds this twice, with a released whenlock.hpp (-DOLD) and with today's, and links the two.
// They must share regions, holds and tokens, and today's half must keep today's behaviour. Each release
// has an `options` of its own.
#include <cassert>
#include <thread>
#include <vector>
#include <whenlock.hpp>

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
