// Two threads take turns, in nothing but standard C++, so that any compiler can build it.
#include <chrono>
#include <thread>
#include <whenlock.hpp>

int main() {
    constexpr int turns = 1000;
    whenlock::region<int> turn;
    auto play = [&](int side) {
        for (int i = 0; i < turns; i++) ++*turn.when([side](int n) { return n % 2 == side; });
    };
    std::thread other(play, 1);
    play(0);
    other.join();
    auto status = turn.when([](int n) { return n != 2 * turns; }, std::chrono::milliseconds(1)).status();
    return status == WHENLOCK_TIMEOUT ? 0 : 1;
}
