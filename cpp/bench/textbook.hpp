// The baseline: the paper's step as plain scalar code.
#pragma once

#include "leastbias/vortices.hpp"

// One second-order step of one member: Rodrigues's formula for each pair, in lexicographic order
// and then in reverse.
void textbook_step(const leastbias::Values& circulations, double dt, double* positions);
