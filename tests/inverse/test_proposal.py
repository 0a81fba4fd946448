import numpy as np
import torch
from scipy import stats

from skbattery._inverse.posteriors.proposal import OwnScale, Proposal, quasi_random
from skbattery._statistics.latent import LatentSpace
from skbattery._statistics.prior import as_prior
from skbattery._statistics.tensors import CPU

MEANS = np.array([[[0.3, -0.2], [-0.5, 0.4]], [[0.0, 0.6], [0.2, 0.1]]])
PRECISION = np.array([[2.0, 0.7], [0.7, 1.5]])
WEIGHTS = np.array([[0.25, 0.75], [0.6, 0.4]])


def proposal(marginal):
    space = LatentSpace(as_prior({"a": marginal, "b": marginal}), CPU)
    parts = map(space.tensor, (MEANS, np.tile(PRECISION, (2, 2, 1, 1)), WEIGHTS))
    return Proposal.around(OwnScale(space), torch.tensor([False, True]), *parts)


def test_density_matches_scipy_for_each_curve():
    """Under a normal prior, both kinds of component are Student-t in the latent space."""
    z = np.random.default_rng(0).standard_normal((2, 9, 2))
    found = proposal(stats.norm(3, 2)).log_density(torch.tensor(z)).exp()
    for curve in range(2):
        parts = [stats.multivariate_t(m, np.linalg.inv(PRECISION), 8) for m in MEANS[curve]]
        exact = WEIGHTS[curve] @ [part.pdf(z[curve]) for part in parts]
        np.testing.assert_allclose(found[curve], exact, rtol=1e-10)


def test_draws_in_both_scales_integrate_the_prior_to_one():
    mixture = proposal(stats.gamma(5))
    z = mixture.place(*quasi_random(8192, mixture.means))
    ratios = stats.norm.pdf(z).prod(2) / mixture.log_density(z).exp().numpy()
    np.testing.assert_allclose(ratios.mean(1), 1, atol=0.02)
