#ifndef SMALL_H
#define SMALL_H

#include <string>

#include "scenarios.h"

// Runs the row `small-PATH` on one thread, in a process that has started another.
measurement small_run(const std::string &row, const std::string &contender, long rounds);

#endif
