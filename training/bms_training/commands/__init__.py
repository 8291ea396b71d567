"""The sub-commands of `bms-train`. They import torch only when they run, so that help needs no extra."""
