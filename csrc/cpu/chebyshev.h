// Chebyshev's steps: change = momentum * change - scale * residual, and u += gain * change.
// The change is held over the gain, which saves a product.
#pragma once

#include <vector>

namespace ch {

struct ChebyshevStep {
  double momentum, gain;
};

// For a spectrum from `lowest` to 1.
inline std::vector<ChebyshevStep> chebyshev(int steps, double lowest) {
  const double centre = (1 + lowest) / 2, radius = (1 - lowest) / 2;
  std::vector<ChebyshevStep> all(steps, {0, 1 / centre});
  double rho = radius / centre;
  for (int step = 1; step < steps; ++step) {
    const double before = rho;
    rho = 1 / (2 * centre / radius - rho);
    all[step] = {rho * before * all[step - 1].gain / (2 * rho / radius), 2 * rho / radius};
  }
  return all;
}

}  // namespace ch
