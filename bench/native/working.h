#ifndef WORKING_H
#define WORKING_H

#include <string>

#include "scenarios.h"

// Runs the working row `SHAPE-THREADS/W`, with W in microseconds. Its entries are its items, or the
// rounds of a fork and join.
measurement working_run(const std::string &row, const std::string &contender, long items, int scale);

// How many steps of work this machine does in a microsecond. Every run reads it from STEPS_PER_US.
double calibrate();

#endif
