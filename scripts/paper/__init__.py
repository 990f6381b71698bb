"""The paper's figures and propositions, for `reproduce`."""
