"""The paper's other logical quantities: exact classes, fidelity and sliding-scale detection."""
