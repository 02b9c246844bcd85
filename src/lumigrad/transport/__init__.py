"""From light to sensors: expected rays, sampled photons, and direct light by quadrature."""
