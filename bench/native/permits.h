#ifndef PERMITS_H
#define PERMITS_H

#include <cstdint>
#include <string>
#include <vector>

#include "scenarios.h"

// A pool, as bench/pools.py describes it.
struct pool_shape {
    int clients, permits, longest_hold_us;
};

struct pool_result {
    measurement cost;                         // its entries are the turns
    std::vector<std::vector<int64_t>> waits;  // in nanoseconds, for each client and turn
};

// The clients are threads for "hand-off" and for the names that `make_contender` knows. They are
// processes for "sem_t", and for a shared region on a "field" or a plain "guard".
pool_result permits_run(const pool_shape &, const std::string &contender, long milliseconds);

#endif
