// usage: cpp_nested [marked]
// Every call waits for its guard from inside another region. Check mode must name the lines that say "here".
#include <mutex>
#include <whenlock.hpp>

int main(int count, char **) {
    whenlock::region<int> outer, regions[6];
    whenlock::mutex first, second;
    const auto limits = count > 1 ? whenlock::options(whenlock::nested) : whenlock::options();
    // Check mode tests a guard again now and then, so a copy of this turns true once its caller has slept.
    auto is_asked_often = [asked = 0](auto...) mutable { return ++asked > 4; };
    auto nothing = [](int &) {};

    auto around = outer.enter();
    (void)regions[0].when(is_asked_often, limits);                                                   /* here */
    (void)regions[1].delegate(is_asked_often, nothing, limits);                                      /* here */
    (void)regions[2].enter().wait(is_asked_often, limits);                                           /* here */
    (void)whenlock::when_all(std::tie(regions[3], regions[4]), is_asked_often, limits);              /* here */
    (void)whenlock::choose(std::tuple{whenlock::arm{regions[5], is_asked_often, nothing}}, limits);  /* here */
    if (first.lock_when(is_asked_often, limits)) first.unlock();                                     /* here */

    std::lock_guard lock(second);
    if (count > 1) return second.await(is_asked_often, whenlock::nested), 0;
    second.await(is_asked_often); /* here */
}
