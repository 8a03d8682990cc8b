"""pydpf, torch-kf, and filters written plainly with `torch.linalg`."""

import math

import problems
import torch
from problems import DEVICE, MEASUREMENT_STD, PRIOR_MEAN, PRIOR_STD, PROCESS_STD


def pydpf_bootstrap(problem, data, backward=False):
    import pydpf

    generator = torch.Generator(DEVICE).manual_seed(0)

    def noise(shape):
        return torch.randn(shape, generator=generator, device=DEVICE)

    class Prior(pydpf.Module):
        def sample(self, batch_size, n_particles, **_):
            mean = torch.tensor(PRIOR_MEAN, device=DEVICE)
            return mean + PRIOR_STD * noise((batch_size, n_particles, 4))

    class Dynamics(pydpf.Module):
        def __init__(self):
            super().__init__()
            self.stiffness = torch.nn.Parameter(torch.tensor(problems.STIFFNESS, device=DEVICE))

        def sample(self, prev_state, **_):
            mean = problems.agent_transition(prev_state, torch, self.stiffness)
            return mean + PROCESS_STD * noise(mean.shape)

    class Sensor(pydpf.Module):
        def fitness(self, state, observation, **_):
            error = (observation[:, None] - problems.agent_observe(state, torch)) / MEASUREMENT_STD
            return -0.5 * error.square().sum(-1) - 3 * math.log(MEASUREMENT_STD * math.tau**0.5)

    model = pydpf.FilteringModel(
        prior_model=Prior(), dynamic_model=Dynamics(), observation_model=Sensor()
    )
    if backward:
        chosen = pydpf.StopGradientDPF(model, generator)
    else:
        chosen = pydpf.ParticleFilter(pydpf.SystematicResampler(generator), model)
    outputs = {"mean": pydpf.FilteringMean(), "likelihood": pydpf.LogLikelihoodFactors()}
    observations = torch.tensor(data.observations, device=DEVICE).transpose(0, 1).contiguous()

    def run():
        with torch.inference_mode(not backward):
            out = chosen(problem.particles, problem.steps - 1, outputs, observations)
            if backward:
                out["likelihood"].sum(0).mean().backward()
        return out["mean"].detach().transpose(0, 1)

    return run


def torch_kf_filter(problem, data):
    import torch_kf

    model = problems.make_model(problem.model).to(DEVICE)
    chosen = torch_kf.KalmanFilter(
        model.transition_matrix, model.observation_matrix, model.process_cov, model.observation_cov
    )
    observations = torch.tensor(data.observations, device=DEVICE).transpose(0, 1).contiguous()

    @torch.inference_mode()
    def run():
        # Without gaps it too can keep one covariance for all runs.
        mean = model.initial_mean.repeat(problem.runs, 1)[..., None]
        cov = model.initial_cov.repeat(problem.runs, 1, 1) if problem.gaps else model.initial_cov
        prior = torch_kf.GaussianState(mean, cov)
        return (
            chosen.filter(prior, observations[..., None], return_all=True)
            .mean[..., 0]
            .transpose(0, 1)
        )

    return run


def plain_kalman(problem, data):
    """Covariance form with Joseph's update, and a covariance for each run."""
    model = problems.make_model(problem.model).to(DEVICE)
    move, sense = model.transition_matrix, model.observation_matrix
    process, noise = model.process_cov, model.observation_cov
    observations = torch.tensor(data.observations, device=DEVICE)
    eye = torch.eye(len(move), device=DEVICE)

    @torch.inference_mode()
    def run():
        mean = model.initial_mean.repeat(problem.runs, 1)[..., None]
        cov = model.initial_cov.repeat(problem.runs, 1, 1)
        means, covs, log_likelihood = [], [], 0
        for y in observations[..., None].unbind(1):
            seen = ~y.isnan().any(1, keepdim=True)
            residual, cross = (y - sense @ mean).nan_to_num(), sense @ cov
            lower = torch.linalg.cholesky(cross @ sense.T + noise)
            gain = torch.cholesky_solve(cross, lower).mT * seen
            whitened = torch.linalg.solve_triangular(lower, residual, upper=False)
            log_likelihood -= whitened.square().sum((1, 2)) / 2 + _log_root_determinant(lower)
            shrink = eye - gain @ sense
            means.append(mean + gain @ residual)
            covs.append(shrink @ cov @ shrink.mT + gain @ noise @ gain.mT)
            mean, cov = move @ means[-1], move @ covs[-1] @ move.T + process
        torch.stack(covs, 1)
        return torch.stack(means, 1)[..., 0]

    return run


def plain_square_root_kalman(problem, data):
    """The form that torchmbf uses, by `torch.linalg.qr`, with upper-triangular roots."""
    model = problems.make_model(problem.model).to(DEVICE)
    move, sense = model.transition_matrix, model.observation_matrix
    prior, process, noise = (
        torch.linalg.cholesky(cov).T.repeat(problem.runs, 1, 1)
        for cov in (model.initial_cov, model.process_cov, model.observation_cov)
    )
    observations = torch.tensor(data.observations, device=DEVICE)
    sizes = list(sense.shape)
    top = torch.nn.functional.pad(noise, (0, sizes[1]))

    @torch.inference_mode()
    def run():
        mean, root = model.initial_mean.repeat(problem.runs, 1)[..., None], prior
        means, covs, log_likelihood = [], [], 0
        for y in observations[..., None].unbind(1):
            seen = ~y.isnan().any(1, keepdim=True)
            joint = torch.cat([top, torch.cat([root @ sense.T * seen, root], -1)], -2)
            upper, rest = torch.linalg.qr(joint, mode="r").R.split(sizes, -2)
            (lower, gain), root = upper.mT.split(sizes, -2), rest[..., sizes[0] :]
            residual = (y - sense @ mean).nan_to_num()
            whitened = torch.linalg.solve_triangular(lower, residual, upper=False)
            log_likelihood -= whitened.square().sum((1, 2)) / 2 + _log_root_determinant(lower.abs())
            means.append(mean + gain @ whitened)
            covs.append(root.mT @ root)
            mean = move @ means[-1]
            root = torch.linalg.qr(torch.cat([root @ move.T, process], -2), mode="r").R
        torch.stack(covs, 1)
        return torch.stack(means, 1)[..., 0]

    return run


def textbook_dbf(problem, data):
    """Algorithm 1 with one iteration, batched, with `torch.linalg` on each particle's matrices.

    It gets closed-form Jacobians, and skips the particles' pseudo-measurement, which is constant.
    """
    model = problems.make_model("agent").to(DEVICE)
    runs, count, dt = problem.runs, problem.particles, problems.DT
    observations = torch.tensor(data.observations, device=DEVICE)
    step = problems.mbf.Step(None, None, torch.full((1, 1, 1), dt, device=DEVICE), None)
    process, noise, inverse = model.process_cov, model.observation_cov, torch.linalg.inv
    eye = torch.eye(4, device=DEVICE)
    sense = eye[:3, :2].mul(eye.new_tensor([[1], [1], [0]])).expand(runs, count, 3, 2)
    couple = (-problems.STIFFNESS * dt * eye[:2, :2]).expand(runs, count, 2, 2)

    def with_position(position, velocities):
        return torch.cat([position[:, None].expand(-1, count, -1), velocities], -1)

    @torch.inference_mode()
    def run():
        mean, cov = model.initial_mean.repeat(runs, 1), model.initial_cov.repeat(runs, 1, 1)
        particles = mean[:, None, 2:] + PRIOR_STD * torch.randn(runs, count, 2, device=DEVICE)
        estimates = []
        for y in observations.unbind(1):
            slope = model.observation_jacobian(mean[:, None], step)[:, 0]
            gain = cov @ slope.mT @ inverse(slope @ cov @ slope.mT + noise)
            mean = mean + (gain @ (y - problems.agent_observe(mean, torch))[..., None])[..., 0]
            cov = cov - gain @ slope @ cov
            position_cov = cov[:, None, :2, :2]

            expected = problems.agent_observe(with_position(mean[:, :2], particles), torch)
            lower = torch.linalg.cholesky(sense @ position_cov @ sense.mT + noise)
            residual = (y[:, None] - expected)[..., None]
            whitened = torch.linalg.solve_triangular(lower, residual, upper=False)
            weights = (-whitened.square().sum((2, 3)) / 2 - _log_root_determinant(lower)).softmax(1)
            velocity = (weights[..., None] * particles).sum(1)
            points = torch.arange(count, device=DEVICE) + torch.rand(runs, 1, device=DEVICE)
            chosen = torch.searchsorted(weights.cumsum(1), points / count).clamp(max=count - 1)
            particles = particles.gather(1, chosen[..., None].expand(-1, -1, 2))

            centre = problems.agent_transition(with_position(mean[:, :2], particles), torch)[
                ..., 2:
            ]
            lower = torch.linalg.cholesky(couple @ position_cov @ couple.mT + process[2:, 2:])
            jump = lower @ torch.randn(runs, count, 2, 1, device=DEVICE)
            weighted = couple.mT @ inverse(process[2:, 2:])
            pseudo_cov = inverse(weighted @ couple)
            pseudo = mean[:, None, :2] + (pseudo_cov @ weighted @ jump)[..., 0]
            joint = torch.cat([pseudo, particles], -1)
            deviations = joint - joint.mean(1, keepdim=True)
            spread = deviations.mT @ deviations / count
            spread[:, :2, :2] += pseudo_cov.mean(1)

            gain = cov @ inverse(cov + spread)
            mean = mean + (gain @ (joint.mean(1) - mean)[..., None])[..., 0]
            cov = gain @ spread
            estimates.append(torch.cat([mean[:, :2], velocity], -1))
            slope = model.transition_jacobian(mean[:, None], step)[:, 0]
            mean = problems.agent_transition(mean, torch)
            cov = slope @ ((cov + cov.mT) / 2) @ slope.mT + process
            particles = centre + jump[..., 0]
        return torch.stack(estimates, 1)

    return run


def _log_root_determinant(lower):
    return lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)
