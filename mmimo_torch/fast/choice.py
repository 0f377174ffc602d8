"""The one place that picks a shortcut. Each has a plain form, a fast form, and a condition on their arguments.

A condition asks only for exact types and for the network's law. A subclass, a part with hooks, or a law that a fast
form does not know takes the plain form. Of several shortcuts for one plain form, the first that applies is taken.
"""

from collections.abc import Iterable
from typing import Any

from mmimo_torch.base.gradients import is_transformed
from mmimo_torch.base.shortcuts import SHORTCUTS, Shortcut, pick
from mmimo_torch.efficiency.ageing import instants
from mmimo_torch.efficiency.closed_forms import has_closed_form
from mmimo_torch.efficiency.correlated_equivalent import links_in_any_basis
from mmimo_torch.efficiency.downlink import DownlinkSE, rates_of_links, rates_of_tables, tables, what_users_receive
from mmimo_torch.efficiency.empirical import uatf_bound, uatf_of_blocks
from mmimo_torch.efficiency.mmse_law import products
from mmimo_torch.efficiency.monte_carlo import MonteCarloSE, ScoringMonteCarloSE, mean_rates
from mmimo_torch.efficiency.sampling_layer import SampledSE
from mmimo_torch.efficiency.sources import simulated_symbols
from mmimo_torch.fast.combiners import FORMS, fast_combine, fast_sinr, fast_vectors, has_fast_form
from mmimo_torch.fast.control_variate import rates_with_control_variate
from mmimo_torch.fast.downlink import (
    rates_without_a_table,
    received_by_table,
    tables_in_closed_form,
    tables_of_estimates,
    tables_without_antennas,
)
from mmimo_torch.fast.estimate import DirectionalEstimate
from mmimo_torch.fast.estimators import fast_estimate
from mmimo_torch.fast.exact_products import fast_products
from mmimo_torch.fast.gram_factors import rates_of_gram_factors
from mmimo_torch.fast.hardware import some_symbols
from mmimo_torch.fast.instants import gauss_instants, num_instants
from mmimo_torch.fast.monte_carlo import rates_of_estimates
from mmimo_torch.fast.real_basis import RealLinks
from mmimo_torch.link.combiners.combiner import AnyCombiner, Combiner, our_name
from mmimo_torch.link.estimation import ChannelEstimate, MMSEEstimator, mmse_estimate
from mmimo_torch.link.least_squares import LeastSquaresEstimator
from mmimo_torch.link.receivers.equalizer import combine
from mmimo_torch.link.signals import PilotBook
from mmimo_torch.link.sinr import model_sinr
from mmimo_torch.network.fading import Correlated, Toeplitz, Uncorrelated
from mmimo_torch.network.network import Network, fading_of
from mmimo_torch.network.views import has_iid_cells, has_mean, is_cell_free, is_iid, is_moving

_CLOSED_FORM = "moments in closed form"


def _known_law(net: Network) -> bool:
    return type(fading_of(net)) in (Uncorrelated, Correlated, Toeplitz)


def _estimable(book: PilotBook, net: Network) -> bool:
    return _known_law(net) and (is_iid(net) and net._ageing is None or book.is_orthogonal(net))


def _papers_model(book: PilotBook, net: Network) -> bool:
    return has_iid_cells(net) and book.is_orthogonal(net)


def _plain_rayleigh(net: Network) -> bool:
    return not has_mean(net) and not is_moving(net) and net._ageing is None


def _correlated_cells(book: PilotBook, net: Network) -> bool:
    return _estimable(book, net) and _plain_rayleigh(net) and not fading_of(net).white and not is_cell_free(net)


def _known_estimate(estimate: ChannelEstimate) -> bool:
    return type(estimate) in (ChannelEstimate, DirectionalEstimate) and _known_law(estimate.network)


def _ours(combiners: Iterable[AnyCombiner]) -> bool:
    return all(map(has_fast_form, combiners))


def _default_parts(layer: DownlinkSE) -> bool:
    hooked = any(part._forward_hooks or part._forward_pre_hooks for part in layer.children())
    return (
        layer._in_model
        and not layer.perfect_csi
        and type(layer.estimator) is MMSEEstimator
        and layer._draws_the_law()
        and not hooked
    )


def _in_the_model(layer: DownlinkSE, net: Network) -> bool:
    return _default_parts(layer) and _known_law(net) and layer.pilots.pilot_book.is_orthogonal(net)


SHORTCUTS.extend(
    [
        Shortcut(
            "the estimate as its distinct directions",
            mmse_estimate,
            fast_estimate,
            lambda estimator, signal, links, p: (
                type(estimator) in (MMSEEstimator, LeastSquaresEstimator)
                and _estimable(estimator.pilot_book, links.net)
            ),
        ),
        Shortcut(
            "a combiner on those directions",
            Combiner._vectors,
            fast_vectors,
            lambda combiner, equation, estimate, tau: type(combiner) in FORMS and _known_estimate(estimate),
        ),
        Shortcut(
            "the SINR on those directions", model_sinr, fast_sinr, lambda g, estimate, tau: _known_estimate(estimate)
        ),
        Shortcut(
            "a combiner together with its SINR",
            combine,
            fast_combine,
            lambda combiner, estimate, tau: (
                _ours([combiner]) and _known_estimate(estimate) and estimate._posterior is None
            ),
        ),
        Shortcut(
            "Monte Carlo on Gram factors",
            mean_rates,
            rates_of_gram_factors,
            lambda layer, net, *_: _ours(layer._layers) and _papers_model(layer._book, net),
        ),
        Shortcut(
            "a control variate",
            mean_rates,
            rates_with_control_variate,
            lambda layer, net, *_: (
                type(layer) is ScoringMonteCarloSE
                and [*map(our_name, layer._layers)] == ["m-mmse"]
                and _correlated_cells(layer._book, net)
                and layer.num_blocks >= 16
            ),
        ),
        Shortcut(
            "Monte Carlo without the channels",
            mean_rates,
            rates_of_estimates,
            lambda layer, net, *_: _estimable(layer._book, net),
        ),
        Shortcut(
            _CLOSED_FORM,
            tables,
            tables_in_closed_form,
            lambda layer, precoders, use, blocks, net, powers: (
                _in_the_model(layer, net) and any(has_closed_form(one, net, layer._form) for one in precoders)
            ),
        ),
        Shortcut(
            "the downlink without antennas",
            tables,
            tables_without_antennas,
            lambda layer, precoders, use, blocks, net, powers: (
                _in_the_model(layer, net) and has_iid_cells(net) and _ours(precoders)
            ),
        ),
        Shortcut(
            "distributed precoders without the channels",
            tables,
            tables_of_estimates,
            lambda layer, precoders, use, blocks, net, powers: (
                _in_the_model(layer, net) and layer._by_link() and _ours(precoders) and _plain_rayleigh(net)
            ),
        ),
        Shortcut(
            "a closed form in cells without its table",
            rates_of_tables,
            rates_without_a_table,
            lambda layer, blocks, net, *_: (
                is_iid(net) and not (is_cell_free(net) or layer.deterministic or draws_blocks(layer, net))
            ),
        ),
        Shortcut(
            "a distributed closed form without its table",
            rates_of_links,
            rates_without_a_table,
            lambda layer, blocks, net, *_: is_iid(net) and not draws_blocks(layer, net),
        ),
        Shortcut(
            "independent base stations in the downlink",
            rates_of_links,
            rates_of_tables,
            lambda layer, *_: all(map(our_name, layer._layers)) and _default_parts(layer),
        ),
        Shortcut(
            "what users receive, from a table",
            what_users_receive,
            received_by_table,
            # Only the table of MF has E‖g‖² at the scale of the vectors that are sent.
            lambda layer, blocks, views, powers: (
                pick(tables, layer, layer._layers, None, None, views[0], None) is not None
                and (layer._form.unit_norm or our_name(layer._layers[0]) == "mf" and not draws_blocks(layer, views[0]))
            ),
        ),
        Shortcut("the interference summed in each block", uatf_bound, uatf_of_blocks, lambda lsfd, *_: lsfd is None),
        Shortcut(
            "the real basis",
            links_in_any_basis,
            RealLinks,
            lambda net, stations: type(fading_of(net)) in (Correlated, Toeplitz),
        ),
        Shortcut(
            "the products of the exact SE", products, fast_products, lambda powers, *_: not is_transformed(powers)
        ),
        Shortcut(
            "a Gauss rule in time",
            instants,
            gauss_instants,
            lambda net: 1.2 * num_instants(net) < net.coherence_symbols - net.num_pilots,
        ),
        Shortcut("some symbols behind hardware", simulated_symbols, some_symbols, lambda parts, net: parts._is_ours()),
    ]
)


def has_control_variate(layer: Any, net: Network) -> bool:
    shortcut = pick(mean_rates, layer, net) if isinstance(layer, MonteCarloSE) else None
    return shortcut is not None and shortcut.fast is rates_with_control_variate


def has_independent_stations(layer: DownlinkSE, net: Network) -> bool:
    return pick(rates_of_links, layer, None, net) is not None


def draws_blocks(layer: Any, net: Network) -> bool:
    """Whether a layer's value on this network has a sampling error."""
    if not isinstance(layer, DownlinkSE) or layer.bound != "hardening":
        return isinstance(layer, SampledSE)
    found = (pick(tables, layer, [one], None, None, net, None) for one in layer._layers)
    return not layer.deterministic and any(one is None or one.name != _CLOSED_FORM for one in found)
