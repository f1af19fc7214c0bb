from jaxhmm.models.switching import Switching


def count_states(model: Switching) -> int:
    return model.states.n_states
