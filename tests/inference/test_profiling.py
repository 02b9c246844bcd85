import numpy as np

from lumigrad.inference.profiling import profile_out


def test_profiling_gives_the_covariance_of_the_whole_fit():
    rng = np.random.default_rng(0)
    measurements, groups, parameters = 5, 7, 3
    jacobian = rng.normal(size=(measurements, groups, parameters))
    nuisance, variance = rng.uniform(0.5, 2, (2, measurements, groups))

    def fisher(slopes):
        return np.einsum("mgi,mg,mgj->ij", slopes, 1 / variance, slopes)

    whole = fisher(np.dstack([jacobian, nuisance[..., None] * np.eye(groups)]))
    profiled = fisher(profile_out(jacobian, nuisance, nuisance / variance))
    np.testing.assert_allclose(np.linalg.inv(profiled), np.linalg.inv(whole)[:parameters, :parameters])


def test_a_group_with_no_weight_is_left_alone():
    jacobian = np.ones((2, 1, 3))
    assert np.array_equal(profile_out(jacobian, np.ones((2, 1)), np.zeros((2, 1))), jacobian)
