// A correct program, for race detectors. Its threads are the first to use each part of the header, and
// nothing orders them but regions of their own.
#include <thread>
#include <whenlock.hpp>

#include <unistd.h>

static const auto itself = [](int n) { return n; };
static const auto is_small = [](int n) { return n < 9; };

static void work() {
    whenlock::region<int> region;
    bool is_right = region.when(whenlock::at_least(itself, 1), whenlock::only_if).status() == WHENLOCK_GUARD_FALSE;
    is_right &= region.configure({}, is_small) == WHENLOCK_OK;
    is_right &= ++*region.when(is_small) == 1;
    region.close();
    is_right &= region.enter().status() == WHENLOCK_CLOSED;
    if (!is_right) std::abort();
}

int main() {
    alarm(120);
    std::thread threads[] = {std::thread(work), std::thread(work), std::thread(work)};
    for (auto &thread : threads) thread.join();
}
