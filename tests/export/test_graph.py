import numpy as np
import onnx
import torch
from torch import nn

from bms_export.graph import to_onnx
from bms_runtime.inference.manifest import ModelCard
from bms_runtime.inference.network import OnnxNetwork
from bms_training.models.base import Network


class Recurrent(Network):
    input_names, output_names = ("past", "ahead"), ("out",)
    variable_axes = {"past": {1: "cycles"}, "ahead": {1: "horizon"}}  # noqa: RUF012

    def __init__(self):
        super().__init__()
        self.encoder = nn.LSTM(4, 4, 2, batch_first=True, bidirectional=True)
        self.decoder = nn.GRU(3, 8, batch_first=True)
        self.attention = nn.MultiheadAttention(8, 2, batch_first=True)

    def forward(self, past, ahead):
        encoded, (hidden, cell) = self.encoder(past)
        decoded, _ = self.decoder(ahead, torch.cat([hidden[-1:], cell[:1]], dim=-1))
        return (decoded + self.attention(decoded, encoded, encoded, need_weights=False)[0],)


def inputs(cycles, horizon):
    rng = np.random.default_rng(0)
    return {"past": rng.random((3, cycles, 4), np.float32), "ahead": rng.random((3, horizon, 3), np.float32)}


def test_recurrent_layers_keep_their_lengths_free_and_are_one_node_each():
    model = Recurrent().eval()
    graph = to_onnx(model, inputs(5, 7))
    kinds = [node.op_type for node in onnx.load_from_string(graph).graph.node]
    assert (kinds.count("LSTM"), kinds.count("GRU")) == (2, 1)
    network = OnnxNetwork(graph, ModelCard("life", "test", {}, {}, ""))
    assert network.input_shapes == {"past": ("cycles", 4), "ahead": ("horizon", 3)}
    for lengths in ((5, 7), (1, 1), (40, 900)):
        given = inputs(*lengths)
        wanted = model(*map(torch.from_numpy, given.values()))[0][0].detach().numpy()
        assert np.abs(network.outputs({name: rows[0] for name, rows in given.items()})[0] - wanted).max() < 1e-5
