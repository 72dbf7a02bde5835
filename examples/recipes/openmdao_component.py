import openmdao.api as om


class SurrogateComponent(om.ExplicitComponent):
    """For a surrogate with named numeric inputs and named outputs."""

    def initialize(self):
        self.options.declare("surrogate", recordable=False)

    def setup(self):
        self.surrogate = self.options["surrogate"]
        self.places = self.surrogate.outputs.groups()
        for name in self.surrogate.columns.names:
            self.add_input(name)
        for name, places in self.places.items():
            self.add_output(name, shape=len(places))
        self.declare_partials("*", "*")

    def point(self, inputs):
        return {name: inputs[name] for name in self.surrogate.columns.names}

    def compute(self, inputs, outputs):
        values = self.surrogate.predict(self.point(inputs)).ravel()
        for name, places in self.places.items():
            outputs[name] = values[places]

    def compute_partials(self, inputs, partials):
        names = self.surrogate.columns.names
        slopes = self.surrogate.gradient(self.point(inputs)).reshape(-1, len(names))
        for output, places in self.places.items():
            for column, name in enumerate(names):
                partials[output, name] = slopes[places, column]
