"""What every solver shares: types, options, checks, arrays, and the registration of operators."""
