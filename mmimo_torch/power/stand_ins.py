"""Formulas that stand in for a sampled SE where only its trends matter: in a policy's features, and to choose pilots.

No figure that is reported comes from them.
"""

from functools import partial

from torch import Tensor

from mmimo_torch.base.linalg import add_to_diagonal, diagonal, hermitian_inverse
from mmimo_torch.base.tensors import safe_sqrt
from mmimo_torch.efficiency.closed_forms import by_formula, closed_form, has_closed_form
from mmimo_torch.efficiency.equivalent_moments import equivalent_moments
from mmimo_torch.efficiency.moment_table import Form, Use
from mmimo_torch.efficiency.moments import Moments, moments_of
from mmimo_torch.efficiency.received_powers import pilot_variances
from mmimo_torch.efficiency.sampling_layer import Rate
from mmimo_torch.network.links import Links
from mmimo_torch.network.network import Network, to_bits
from mmimo_torch.network.views import is_cell_free, without_correlation
from mmimo_torch.power.se_choice import Scheme, choose_se

# The share of the known interference that counts as noise. It chose better pilots than 0 for LP-MMSE, by 0.3%.
LEFT_OVER = 0.03


def contaminated_se(net: Network, p: Tensor, tau: Tensor) -> Tensor:
    """The uplink SE without cells, if the estimation errors and the users on the same pilot were the main interference.

    That is MF with optimal decoding weights under i.i.d. fading, with all serving all. With the estimates' variances φ
    and the noise n_a = 1 + Σ τ·(c + 0.03·φ),
    Γ_uv = Σ_a M·√(τ_u·φ_au·τ_v·φ_av)/n_a on one pilot, and 1 + SINR = 1/[(I + Γ)⁻¹]_uu.
    """
    links = Links(net)
    return to_bits(contaminated_sinr(links, p, tau, error_noise(links, p, tau)).log1p(), net)


def error_noise(links: Links, p: Tensor, tau: Tensor) -> Tensor:
    variances = pilot_variances(links, p)
    return 1 + (links.snr(tau) * (variances.unknown + LEFT_OVER * variances.known)).sum(-1, keepdim=True)


def contaminated_sinr(links: Links, p: Tensor, tau: Tensor, noise: Tensor) -> Tensor:
    amplitudes = safe_sqrt(links.net.num_antennas * links.snr(tau) * pilot_variances(links, p).known / noise)
    gram = (amplitudes.mT @ amplitudes) * (links.pilots.mT == links.pilots)
    return (diagonal(hermitian_inverse(add_to_diagonal(gram, 1.0))).reciprocal() - 1).clamp_min(0).unsqueeze(-2)


def uplink_formula(net: Network, scheme: Scheme) -> Rate:
    """The search's guide, where that is a formula. In cells it takes the network in beamspace."""
    layer, method = choose_se(net, scheme, "stand-in")
    return contaminated_se if method == "monte-carlo" else layer


def downlink_formula(net: Network, scheme: Scheme, p: Tensor) -> Moments:
    """The precoders' own moments in closed form. Else those under i.i.d. fading, or else local MMSE's equivalent."""
    form = Form(scheme.by_link, not is_cell_free(net), held=True)
    net, powers = net if has_closed_form(scheme.combiner, net, form) else without_correlation(net), {"p": p, "tau": p}

    def tables(use: Use, net: Network) -> list[list[Tensor]]:
        if has_closed_form(scheme.combiner, net, form):
            return [closed_form(scheme.combiner, form, use, net, powers)]
        return [by_formula(partial(equivalent_moments, form.unit_norm), form, use, net, powers)]

    return moments_of(tables, net, form.by_link, "none", False)
