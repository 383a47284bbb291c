// .ci/compat builds this twice, with a released whenlock.hpp (-DOLD) and with today's, and links the two.
// They must share the header's types, and today's half must keep today's behaviour.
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

whenlock::held<std::vector<int>> old_wait(list &, int items, const whenlock::options &);
void old_lifetimes();

#ifdef OLD

whenlock::held<std::vector<int>> old_wait(list &region, int items, const whenlock::options &limits) {
    return region.when(whenlock::at_least(length(), items), limits);
}

// This gives the linker an old copy of what main uses.
void old_lifetimes() {
    list region;
    whenlock::cancel_token token;
    assert(region.enter({1h, 1h})->empty());
}

#else

int main() {
    alarm(60);
    old_lifetimes();
    static list region;
    static whenlock::cancel_token token;
    assert(old_wait(region, 1, 1ms).status() == WHENLOCK_TIMEOUT);
    assert(region.when(whenlock::at_least(length(), 0.5), {0h, 1h}).status() == WHENLOCK_TIMEOUT);

    std::thread old([] { old_wait(region, 1, token)->push_back(2); });
    region.enter()->push_back(1);
    assert(region.when(whenlock::equal(length(), 2))->back() == 2);
    old.join();

    auto held = old_wait(region, 2, {});
    new whenlock::cancel_token(&token);
    std::exit(0);
}

#endif
