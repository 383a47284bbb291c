#ifndef TRANSFERS_H
#define TRANSFERS_H

#include <functional>
#include <memory>
#include <string>

// Accounts that open with one coin each.
struct bank {
    static constexpr int ACCOUNTS = 64;

    virtual ~bank() = default;

    // Waits until `from` has a coin, and moves it to `to`. It runs `work` while it holds both.
    virtual void transfer(int from, int to, const std::function<void()> &work) = 0;

    virtual bool is_as_opened() const = 0;
};

std::unique_ptr<bank> make_bank(const std::string &contender);

#endif
