"""The Anderson model, its baths, the two formalisms, regulators and accuracy presets."""
