"""The correction matrix: model error as a linear function of the state. Section 6, appendix C."""
