// usage: cpp_untested SCENARIO [NAME]
// Entries that fail. Check mode must report those that the program takes for a success, and no other.
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>
#include <whenlock.hpp>

#include <unistd.h>

#include "scenarios.h"

using namespace std::chrono_literals;
using number = whenlock::region<int>;

static const auto is_positive = [](int n) { return n > 0; };

static void correct_uses(number &closed, number &open) {
    (void)whenlock::when_all(std::tie(open, closed), whenlock::always);
    if (auto both = whenlock::when_all(std::tie(open, closed), whenlock::always)) both.get<0>()++;
    auto locked = open.enter();
    (void)closed.when(is_positive);
    const whenlock::options limits = 1ms;
    (void)closed.read(limits);
    if (auto held = closed.enter()) ++*held;
    {
        auto held = closed.enter();
        CHECK(held.status() == WHENLOCK_CLOSED);
    }
    {
        auto first = closed.enter(), second = closed.enter();
        CHECK(!first || !second);
    }
    {
        auto held = closed.enter();
        CHECK(held.wait(is_positive) == WHENLOCK_NOT_HELD);
    }
    std::thread([held = closed.enter()] { CHECK(!held); }).join();
    try {
        auto held = closed.enter();
        throw std::runtime_error("before the test");
    } catch (const std::runtime_error &) {
    }
}

int main(int count, char **arguments) {
    alarm(60);
    auto closed = std::make_unique<number>();
    number open;
    if (count > 2) closed->configure({arguments[2]});
    closed->close();

    std::string scenario = arguments[1];
    if (scenario == "correct") {
        correct_uses(*closed, open);
    } else if (scenario == "closed") {
        for (int i = 0; i < 3; i++) auto lock = closed->enter();
    } else if (scenario == "read") {
        auto lock = closed->read();
    } else if (scenario == "timed_out") {
        auto lock = open.when(is_positive, 1ms);
    } else if (scenario == "entered_twice") {
        auto outer = open.enter(), inner = open.enter();
    } else if (scenario == "joint") {
        auto lock = whenlock::when_all(std::tie(open, *closed), whenlock::always);
    } else if (scenario == "pending") {
        whenlock::waiter ready(open, is_positive);
        auto lock = ready.try_enter();
    } else if (scenario == "left_early") {
        auto lock = closed->enter();
        lock.leave();
    } else if (scenario == "moved") {
        std::vector<whenlock::held<int>> locks;
        locks.push_back(closed->enter());
    } else {
        CHECK(scenario == "outlives_its_region");
        auto lock = closed->enter();
        closed.reset();
    }
}
