#ifndef PROCESS_POOL_H
#define PROCESS_POOL_H

#include <string>

#include "scenarios.h"

// Idle worker processes get an item every half millisecond, through "sem_t", or through a shared region
// on a "field" or a plain "guard". The CPU time is that of all the processes.
measurement process_pool_run(const std::string &contender, int workers, long items);

#endif
