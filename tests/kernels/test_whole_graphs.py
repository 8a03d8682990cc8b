"""A filter inside `torch.compile(fullgraph=True)` gives what it gives outside."""

import gc

import pytest
import torch
from torch import nn

import torchmbf as mbf

pytestmark = pytest.mark.exhaustive


class Drift(mbf.Model):
    def __init__(self):
        super().__init__([0.0, 0.0], [1.0, 1.0], [0.1, 0.1], [0.5, 0.5], linear=[1])
        self.rate = nn.Parameter(torch.tensor(0.9))
        self.register_buffer("offset", torch.tensor(0.1))
        self.push = torch.tensor(0.2)

    def transition(self, x, step):
        return self.rate * x + self.offset + self.push * step.control

    def observe(self, x, step):
        return x


class Network(nn.Module):
    def __init__(self, make=mbf.EKF):
        super().__init__()
        torch.manual_seed(0)
        self.encoder, self.head = nn.Linear(3, 2), nn.Linear(2, 1)
        self.filter = make(Drift().learn("process_cov"))

    def forward(self, x):
        out = self.filter(self.encoder(x).tanh(), controls=x[..., :1])
        return self.head(out.mean).square().mean() - out.log_likelihood.mean()


def data(runs=4, steps=6):
    return torch.randn(runs, steps, 3, generator=torch.Generator().manual_seed(runs + steps))


def outcome(function, net, x):
    torch.manual_seed(1)
    loss = function(x := x.clone().requires_grad_())
    wanted = [x, *(p for p in net.parameters() if p.requires_grad)]
    return loss, torch.autograd.grad(loss, wanted, materialize_grads=True)


def whole(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, fullgraph=True, backend=backend)


@pytest.mark.parametrize(
    ("make", "backend"),
    [(lambda model: mbf.EKF(model).compile(), "inductor"), (mbf.BootstrapPF, "aot_eager")],
)
def test_values_and_gradients_are_the_same_at_any_size_and_after_a_change(make, backend):
    compiled = whole(net := Network(make), backend)
    for x in (data(), data(5, 7), data(3, 9)):
        torch.testing.assert_close(outcome(compiled, net, x), outcome(net, net, x))
        net.filter.model.rate.data -= 0.1
        net.filter.model.push = net.filter.model.push + 0.3


def test_two_filters_a_smoother_a_forecast_and_a_generator_share_one_graph():
    net, other, generator = Network(), mbf.DBF(Drift(), 8), torch.Generator()
    net.other = other

    def loss(x):
        y, controls = net.encoder(x), x[..., :1]
        smoothed = net.filter.smooth(y, controls=controls, keep=["cov", "nis"])
        ahead = net.filter.forecast(y[:, :4], 2, controls=controls)
        drawn = other(observations=y, controls=controls, generator=generator)
        parts = smoothed.cov, smoothed.nis, ahead.observation_mean, drawn.nodes["particle"].mean
        return sum(part.square().sum() for part in parts) + drawn.step_log_likelihood.sum()

    found = []
    for function in (whole(loss), loss):
        generator.manual_seed(0)
        found.append(outcome(function, net, data()))
    torch.testing.assert_close(*found)


def test_a_call_keeps_its_graph_just_as_long_as_its_backward_pass_may_come():
    from torchmbf.execution import graphs

    compiled = whole(net := Network())
    first, second = compiled(data()), compiled(2 * data())
    assert len(graphs._pending) == 2
    rate = net.filter.model.rate
    torch.testing.assert_close(*(torch.autograd.grad(x, rate) for x in (first, net(data()))))
    del first, second
    with torch.no_grad():
        torch.testing.assert_close(compiled(data()), net(data()))
    gc.collect()
    assert not graphs._pending


def assign(net, x):
    net.filter.model.push = x.mean()


def write(net, x):
    net.filter.model.offset.add_(1)


@pytest.mark.parametrize(("change", "message"), [(assign, "is changed"), (write, "is written to")])
def test_a_change_that_the_graph_would_make_too_late_is_refused(change, message):
    net = Network()

    def loss(x):
        change(net, x)
        return net(x)

    with pytest.raises(RuntimeError, match=f"{message} before .*without fullgraph"):
        whole(loss)(data())


def test_a_gradient_that_would_be_lost_is_refused():
    net = Network()
    net.filter.model.push.requires_grad_()
    with pytest.raises(RuntimeError, match="not among its parameters"):
        whole(net)(data())


def test_results_of_other_shapes_than_were_compiled_are_refused():
    chosen = mbf.BootstrapPF(Drift(), 8)
    compiled = whole(lambda x: chosen(x[..., :2], controls=x[..., 2:], keep=["particles"]).weights)
    assert compiled(data()).shape == (4, 6, 8)
    chosen.num_particles = 9
    with pytest.raises(RuntimeError, match="other results than when"):
        compiled(data())
