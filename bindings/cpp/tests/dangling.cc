// Each function named wrong_* uses the state after its region was left, and must draw a warning.
// The others must not. This file is only compiled.
#include <map>
#include <string>
#include <vector>
#include <whenlock.hpp>

struct shop {
    char sign[200];
    std::vector<int> prices;
};

extern whenlock::region<std::vector<int>> list;
extern whenlock::region<std::map<int, int>> table;
extern whenlock::region<shop> store;
extern whenlock::region<int> count;
void use(int);
void use(const std::vector<int> &);

void wrong_enter() { for (int item : *list.enter()) use(item); }
void wrong_read() { for (auto &item : *table.read()) use(item.second); }
void wrong_when() { for (int item : *list.when([](auto &items) { return !items.empty(); })) use(item); }
void wrong_member() { for (int item : (*store.enter()).prices) use(item); }
void wrong_reference() { int &n = *count.enter(); use(n); }
#ifndef __clang__
void wrong_arrow() { for (int item : store.enter()->prices) use(-item); }
#else
void wrong_part() { for (int item : whenlock::when_all(std::tie(count, list), whenlock::always).get<1>()) use(item); }
void wrong_element() { int &n = whenlock::when_all(std::array{&count}, whenlock::always)[0]; use(n); }
#endif

void right_loop() { for (int item : list.enter()) use(item); }
void right_copy() { auto copy = *list.enter(); for (int item : copy) use(item); }
void right_argument() { use(*list.read()), use(store.enter()->sign[199]); }
void right_change() { for (int i = 0; i < 9; i++) store.enter()->prices.push_back(++*count.enter()); }
void right_swap() { std::vector<int> mine; std::swap(mine, *list.enter()); use(mine); }
void right_named() { auto held = list.enter(); auto &items = *std::move(held); use(items); }
void right_value() { const auto &size = list.read()->size(); use(int(size)); }
void right_parts() { auto [n, items] = whenlock::when_all(std::tie(count, list), whenlock::always); use(n), use(items); }
void right_lock() { auto lock = count.enter(); use(1); }
void right_kept() { const char *sign; { auto held = store.read(); sign = held->sign; } use(*sign); }
