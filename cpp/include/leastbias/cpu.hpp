// The instruction set in use, and what else the build and the processor offer.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

namespace leastbias {

// Those of "baseline", "avx2" and "avx512" that both the build and the processor have.
std::vector<std::string> available_instruction_sets();

// The best of them, capped by the environment variable LEASTBIAS_ISA as it is at the call.
std::string instruction_set();

bool has_openmp();

// Runs nothing but independent multiply-adds, for a benchmark to time, and returns how many.
double multiply_add_burst(std::size_t rounds);

} // namespace leastbias
