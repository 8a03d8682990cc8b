import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

import torchmbf as mbf
from torchmbf.app.graph import draw_network
from torchmbf.networks import KalmanNode, ParticleNode, ParticlesToKalman


def test_the_graph_shows_nodes_entries_and_the_direction_of_each_exchange(tmp_path):
    nodes = {
        "whole": KalmanNode(range(4)),
        "$\\x{$": ParticleNode([2], 7),
        "y": ParticleNode([3], 9),
    }
    network = mbf.Network(mbf.models.DampedAgent(), nodes, [ParticlesToKalman("y", "whole")])
    with SummaryWriter(tmp_path) as writer:
        figure = draw_network(network, writer, "mine")
    assert EventAccumulator(str(tmp_path)).Reload().Tags()["images"] == ["mine"]
    assert figure.get_suptitle() == "Network, redundancy 2"
    texts = {text.get_text(): text for text in figure.axes[0].texts}
    assert "ParticlesToKalman" in texts
    assert texts[""].xyann == texts["y\nParticleNode\nv_y\n9 particles"].get_position()
    assert texts[""].xy == texts["whole\nKalmanNode\np_x, p_y, v_x, v_y"].get_position()


def test_a_single_filter_has_no_graph():
    with pytest.raises(TypeError, match="got EKF"):
        draw_network(mbf.EKF(mbf.models.DampedAgent()))
