#pragma once

#include "../../api.h"
#include "../team.h"

namespace ch {

// The cells of the largest image that is batched across vector lanes.
constexpr int kLargestInLanes = 192 * 192;

// How many threads the problem has work for.
int useful_threads(const ChProblem& p);

// Whether a team shares each image in turn, and does not take an image apiece.
bool shares_images(const ChProblem& p, const Team& team);

// The backward pass if `grad_result` is set, else the forward pass.
void solve(const ChProblem& p, Team& team);

}  // namespace ch
