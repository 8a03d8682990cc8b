"""Training steps of networks in and around a filter, against the loops that a user would write.

An entry takes one step of Adam in each call, and returns the loss. The rate is so small that all
the entries of a contest stay at the same weights, so their losses can be compared.
"""

import math
import os
from typing import NamedTuple

import torch
from problems import DEVICE
from torch import nn
from torch.nn import functional

import torchmbf as mbf

# An entry with default settings is timed after this many steps.
WARM_UP = 30
READINGS, PIXELS, FEATURES = 8, 24, 16
# A point in a plane that swings about the origin: positions and then velocities.
SWING = torch.kron(torch.tensor([[1.0, 1.0], [-0.05, 0.93]]), torch.eye(2)).to(DEVICE)
SWING_PRIOR = torch.tensor([0.4, 0.4, 0.1, 0.1], device=DEVICE)
SWING_NOISE = torch.tensor([0.02, 0.02, 0.03, 0.03], device=DEVICE)


class Training(NamedTuple):
    """A job: "dynamics" learns a state-space model, and the others read images."""

    job: str
    runs: int = 32
    steps: int = 50
    states: int = 4
    hidden: tuple[int, ...] = (64,)
    activation: str = "Tanh"
    particles: int = 0

    ERROR = "loss"

    def simulate(self):
        """The swinging point's states, and its readings or its images."""
        torch.manual_seed(0)
        states = [SWING_PRIOR * torch.randn(self.runs, 4, device=DEVICE)]
        while len(states) < self.steps:
            states.append(states[-1] @ SWING.T + SWING_NOISE * torch.randn_like(states[0]))
        states = torch.stack(states, 1)
        if self.job == "dynamics":
            clean = (states @ torch.randn(4, READINGS, device=DEVICE)).tanh()
        else:
            grid = torch.linspace(-1.2, 1.2, PIXELS, device=DEVICE)
            offsets = torch.cartesian_prod(grid, grid) - states[..., None, :2]
            clean = (-20 * offsets.square().sum(-1)).exp()
        return states, clean + 0.1 * torch.randn_like(clean)

    def error(self, loss, data):
        return float(loss)


def perceptron(problem, inputs, outputs):
    sizes, layers = [inputs, *problem.hidden], []
    for before, after in zip(sizes, problem.hidden, strict=False):
        layers += [nn.Linear(before, after), getattr(nn, problem.activation)()]
    return nn.Sequential(*layers, nn.Linear(sizes[-1], outputs))


def image_reader(outputs):
    """From flat images `[B, T, PIXELS²]` to `[B, T, outputs]`."""
    net = nn.Sequential(
        *(nn.Conv2d(1, 8, 5, stride=2), nn.ReLU(), nn.Conv2d(8, 16, 3, stride=2), nn.ReLU()),
        *(nn.Flatten(), nn.Linear(256, 32), nn.ReLU(), nn.Linear(32, outputs)),
    ).to(DEVICE)
    return net, lambda x: net(x.view(-1, 1, PIXELS, PIXELS)).unflatten(0, x.shape[:2])


class Dynamics(mbf.Model):
    """Both functions are networks, and the noises are learned: by the peers, as `deviations`."""

    def __init__(self, problem):
        ones = torch.ones(problem.states)
        super().__init__(0 * ones, ones, 0.04 * ones, torch.full((READINGS,), math.exp(-2)))
        self.drift = perceptron(problem, problem.states, problem.states)
        self.sensor = perceptron(problem, problem.states, READINGS)
        self.log_deviations = nn.ParameterList([(0.2 * ones).log(), -torch.ones(READINGS)])

    def deviations(self):
        return [x.exp() for x in self.log_deviations]

    def transition(self, x, step):
        return x + 0.1 * self.drift(x)

    def observe(self, x, step):
        return self.sensor(x)


class Swing(mbf.Model):
    """The point is read with the deviations that come as covariates, or through `scorer`."""

    def __init__(self, readings=2):
        variances = SWING_PRIOR.square(), SWING_NOISE.square(), torch.ones(readings, device=DEVICE)
        super().__init__(0 * SWING_PRIOR, *variances)

    def transition(self, x, step):
        return x @ SWING.T


class MeasuredSwing(Swing):
    def observe(self, x, step):
        return x[..., :2]

    def observation_noise_scale(self, step):
        return step.covariates[..., 0]


class ScoredSwing(Swing):
    """A network scores each state against an image's features, which are the measurement."""

    def __init__(self, problem):
        super().__init__(readings=FEATURES)
        self.scorer = perceptron(problem, 4 + FEATURES, 1)

    def observation_log_prob(self, x, observation, step):
        return self.scorer(torch.cat([x, observation], -1))


def linearised(function, x):
    """The values and the Jacobians at the points `[B, D]`."""
    slope, value = torch.vmap(torch.func.jacrev(lambda z: (function(z),) * 2, has_aux=True))(x)
    return value, slope


def kalman_update(mean, cov, innovation, slope, noise):
    """In covariance form. The last result is the innovation's log density."""
    cross = slope @ cov
    root = torch.linalg.cholesky(cross @ slope.mT + noise)
    both = torch.cat([cross, innovation[..., None]], -1)
    gain, white = torch.linalg.solve_triangular(root, both, upper=False).split(cov.shape[-1], -1)
    scale = root.diagonal(0, -2, -1).log().sum(-1) + slope.shape[-2] * math.log(math.tau) / 2
    density = -white.square().sum((-2, -1)) / 2 - scale
    return mean + (white.mT @ gain)[:, 0], cov - gain.mT @ gain, density


def resampled(x, log_weights):
    """Systematically, with the weights' gradient kept as Ścibior and Wood do."""
    runs, count = log_weights.shape
    marks = (torch.arange(count, device=DEVICE) + torch.rand(runs, 1, device=DEVICE)) / count
    chosen = torch.searchsorted(log_weights.detach().exp().cumsum(1), marks).clamp(max=count - 1)
    kept = log_weights.gather(1, chosen)
    return x.gather(1, chosen[..., None].expand_as(x)), kept - kept.detach() - math.log(count)


def ekf_by_hand(problem, model, readings):
    mean, total = readings.new_zeros(problem.runs, problem.states), 0
    cov = torch.eye(problem.states, device=DEVICE).expand(problem.runs, -1, -1)
    process, noise = (x.square().diag() for x in model.deviations())
    for y in readings.unbind(1):
        expected, slope = linearised(model.sensor, mean)
        mean, cov, density = kalman_update(mean, cov, y - expected, slope, noise)
        mean, slope = linearised(lambda x: model.transition(x, None), mean)
        cov, total = slope @ cov @ slope.mT + process, total + density
    return total


def particles_by_hand(problem, model, readings):
    x = torch.randn(problem.runs, problem.particles, problem.states, device=DEVICE)
    log_weights, total = -math.log(problem.particles), 0
    process, noise = model.deviations()
    scale = (noise * math.tau**0.5).log().sum()
    for y in readings[:, :, None].unbind(1):
        log_weights = log_weights - ((y - model.sensor(x)) / noise).square().sum(-1) / 2 - scale
        density = log_weights.logsumexp(1)
        x, log_weights = resampled(x, log_weights - density[:, None])
        x, total = model.transition(x, None) + process * torch.randn_like(x), total + density
    return total


def particles_by_pydpf(problem, model):
    import pydpf

    class Prior(pydpf.Module):
        def sample(self, batch_size, n_particles, **_):
            return torch.randn(batch_size, n_particles, problem.states, device=DEVICE)

    class Mover(pydpf.Module):
        def sample(self, prev_state, **_):
            noise = model.deviations()[0] * torch.randn_like(prev_state)
            return model.transition(prev_state, None) + noise

    class Sensor(pydpf.Module):
        def fitness(self, state, observation, **_):
            noise = model.deviations()[1]
            errors = (observation[:, None] - model.sensor(state)) / noise
            return -errors.square().sum(-1) / 2 - (noise * math.tau**0.5).log().sum()

    parts = {"prior_model": Prior(), "dynamic_model": Mover(), "observation_model": Sensor()}
    chosen = pydpf.StopGradientDPF(pydpf.FilteringModel(**parts), torch.Generator(DEVICE))
    sizes = problem.particles, problem.steps - 1, pydpf.LogLikelihoodFactors()
    return lambda readings: chosen(*sizes, readings.transpose(0, 1).contiguous()).sum(0)


def kalman_by_hand(readings, deviations):
    mean, cov = readings.new_zeros(len(readings), 4), SWING_PRIOR.square().diag()
    process, means, covs = SWING_NOISE.square().diag(), [], []
    cov = cov.expand(len(readings), 4, 4)
    for y, noise in zip(
        readings.unbind(1), deviations.square().diag_embed().unbind(1), strict=True
    ):
        gain = torch.linalg.solve(cov[:, :2, :2] + noise, cov[:, :2])
        means.append(mean + ((y - mean[:, :2])[:, None] @ gain)[:, 0])
        covs.append(cov - gain.mT @ cov[:, :2])
        mean, cov = means[-1] @ SWING.T, SWING @ covs[-1] @ SWING.T + process
    return torch.stack(means, 1), torch.stack(covs, 1)


def scored_by_hand(problem, model, features, proposal):
    mean = torch.zeros(problem.runs, problem.particles, 4, device=DEVICE)
    log_weights, means, deviations = 0, [], SWING_PRIOR
    for own in features[:, :, None].expand(-1, -1, problem.particles, -1).unbind(1):
        noise = normal = torch.randn_like(mean)
        if proposal is not None:
            shift, log_std = proposal(torch.cat([mean, own], -1)).chunk(2, -1)
            noise = shift + log_std.exp() * normal
            log_weights = log_weights + (log_std + (normal.square() - noise.square()) / 2).sum(-1)
        x = mean + deviations * noise
        log_weights = log_weights + model.observation_log_prob(x, own, None)[..., 0]
        log_weights = log_weights.log_softmax(1)
        means.append((log_weights.exp()[..., None] * x).sum(1))
        x, log_weights = resampled(x, log_weights)
        mean, deviations = x @ SWING.T, SWING_NOISE
    return torch.stack(means, 1)


def build(problem, model, engine, proposal=None):
    os.environ["TORCHMBF_FUSE"] = "0" if engine == "torch" else "1"
    chosen = mbf.BootstrapPF(model, problem.particles) if problem.particles else mbf.EKF(model)
    if proposal is not None:
        chosen = mbf.GuidedPF(model, problem.particles, proposal=proposal, defensive=0.0)
    return chosen if engine in ("auto", "torch") else chosen.compile()


def dynamics_loss(problem, data, engine):
    model, readings = Dynamics(problem).to(DEVICE), data[1]
    if engine == "hand":
        loop = particles_by_hand if problem.particles else ekf_by_hand
        return model, lambda: -loop(problem, model, readings).mean() / problem.steps
    if engine == "pydpf":
        peer = particles_by_pydpf(problem, model)
        return model, lambda: -peer(readings).mean() / problem.steps
    chosen = build(problem, model.learn("process_cov", "observation_cov"), engine)

    def swapped(readings):
        values = {name: 1 * x for name, x in chosen.named_parameters() if x.requires_grad}
        return torch.func.functional_call(chosen, values, readings)

    call = swapped if engine == "functional_call" else chosen
    return model, lambda: -call(readings).log_likelihood.mean() / problem.steps


def encoder_loss(problem, data, engine):
    (states, images), (net, read) = data, image_reader(4)
    chosen = build(problem, MeasuredSwing().to(DEVICE), engine)

    def loss():
        readings, spread = read(images).chunk(2, -1)
        deviations = functional.softplus(spread) + 1e-3
        if engine == "hand":
            mean, cov = kalman_by_hand(readings, deviations)
        else:
            out = chosen(readings, covariates=deviations[..., None])
            mean, cov = out.mean, out.cov
        variances = cov.diagonal(0, -2, -1)[..., :2]
        return functional.gaussian_nll_loss(mean[..., :2], states[..., :2], variances)

    return net, loss


def likelihood_loss(problem, data, engine):
    (states, images), (net, read) = data, image_reader(FEATURES)
    model, proposal = ScoredSwing(problem).to(DEVICE), None
    if problem.job == "proposal":
        proposal = perceptron(problem, 4 + FEATURES, 8).to(DEVICE)
    chosen = build(problem, model, engine, proposal)

    def loss():
        if engine == "hand":
            mean = scored_by_hand(problem, model, read(images), proposal)
        else:
            mean = chosen(read(images), keep=()).mean
        return (mean - states)[..., :2].square().sum(-1).mean()

    return nn.ModuleList([net, chosen]), loss


def train(problem, data, engine):
    """`engine` is "hand", "pydpf", one of `ours.build`'s, "functional_call" or "fullgraph"."""
    torch.manual_seed(1)
    jobs = {"dynamics": dynamics_loss, "encoder": encoder_loss}
    module, loss = jobs.get(problem.job, likelihood_loss)(problem, data, engine)
    loss = torch.compile(loss, fullgraph=True) if engine == "fullgraph" else loss
    optimiser = torch.optim.Adam([x for x in module.parameters() if x.requires_grad], 1e-8)
    pending = [WARM_UP if engine == "auto" else 0]

    def run():
        for _ in range(1 + (pending.pop() if pending else 0)):
            optimiser.zero_grad()
            (value := loss()).backward()
            optimiser.step()
        return value.detach()

    return run


def ours(problem, data, engine):
    """The same as `train`. By it the benchmark knows torchmbf's entries."""
    return train(problem, data, engine)
