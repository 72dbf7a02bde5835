"""What ``set_fit_request`` and its kin have set on an estimator."""

from typing import Any

METHODS = (
    *("fit", "partial_fit", "predict", "predict_proba", "predict_log_proba", "decision_function"),
    *("score", "split", "transform", "inverse_transform"),
)


def take_requests(attributes: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """Remove the requests from an estimator's attributes, and return them by method."""
    from sklearn.utils.metadata_routing import MetadataRequest

    # Found by its class, since the attribute's name is scikit-learn's own affair.
    key = next((k for k, value in attributes.items() if isinstance(value, MetadataRequest)), "")
    held = attributes.pop(key, None)
    requests = {name: getattr(held, name).requests for name in METHODS if hasattr(held, name)}
    return {method: dict(aliases) for method, aliases in requests.items() if aliases}


def set_requests(estimator: Any, requests: dict[str, dict[str, Any]]) -> None:
    from sklearn import config_context

    with config_context(enable_metadata_routing=True):
        for method, aliases in requests.items():
            if method not in METHODS:
                raise ValueError(f"a request for {method!r:.40}")
            getattr(estimator, f"set_{method}_request")(**aliases)
