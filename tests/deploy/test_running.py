"""Start what the manifests describe, and train through it."""

import ssl

import httpx


def ask(host, address, operator, path):
    """GET from the cloud's API, with the files in the operator's folder."""
    response = host.call(
        httpx.get,
        f"https://{address}:8000{path}",
        headers={"Authorization": f"Bearer {(operator / 'token').read_text().strip()}"},
        verify=ssl.create_default_context(cafile=operator / "authority.crt"),
        extensions={"sni_hostname": "localhost"},
        trust_env=False,
    )
    return response.raise_for_status().json()
