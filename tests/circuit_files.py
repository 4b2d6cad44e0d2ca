"""Reading a circuit's file as the commands do."""

from stim_insitu._convert.files import read_any_circuit


def read_circuit(path):
    return read_any_circuit(path)[0]
