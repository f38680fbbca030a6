"""Elia, Energy-Charts, ENTSO-E, Open-Meteo and Flux on loopback, built from their documentation.

The values are synthetic functions of time, so that a test can tell what each row should be.
"""

import json
import re
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

TOKEN = "0b7c-secret-token-41fe"
HOUR_S, DAY_S = 3600, 86_400
NEW_ELIA_S = 1_716_328_800  # 2024-05-21T22:00Z
QUARTER_HOURS_S = 1_759_269_600  # 2025-09-30T22:00Z
VARIABLES = ("ELIA", "ENERGY_CHARTS", "ENTSOE", "OPEN_METEO", "KNMI", "GITHUB")


def price(time_s):
    """A price that repeats for two hours, so that curve type A03 has points to leave out."""
    return time_s // 7200 % 97 - 10.5


def temperature(time_s, lead_days=0):
    return time_s // HOUR_S % 17 + lead_days / 4


def radiation(label_s, lead_days=0):
    return label_s // HOUR_S % 24 * 10 + lead_days


def _iso(time_s, form="%Y-%m-%dT%H:%M:%S+00:00"):
    return datetime.fromtimestamp(time_s, UTC).strftime(form)


def _seconds(text, form):
    return int(datetime.strptime(text, form).replace(tzinfo=UTC).timestamp())


class DataServices:
    """Use as a context manager. `replies` holds (status, body, headers) to be sent first."""

    def __init__(self):
        self.requests, self.replies = [], []
        self.files = {}  # the content at each path
        self.elia = {"ods047": (0, NEW_ELIA_S), "ods134": (NEW_ELIA_S, 2**33), "ods162": (0, 0)}
        services = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                parts = urlsplit(self.path)
                body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
                params = dict(parse_qsl(parts.query))
                request = SimpleNamespace(
                    method=self.command,
                    path=parts.path,
                    params=params,
                    headers=self.headers,
                    body=body,
                )
                services.requests.append(request)
                status, content, *headers = services.answer(request)
                if status is None:
                    return  # The connection is dropped.
                content = content if isinstance(content, str | bytes) else json.dumps(content)
                content = content.encode() if isinstance(content, str) else content
                self.send_response(status)
                for name, value in {"Content-Length": len(content), **dict(*headers)}.items():
                    self.send_header(name, str(value))
                self.end_headers()
                self.wfile.write(content)

            do_POST = do_GET  # noqa: N815

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()

    def stand_in(self, monkeypatch, cache):
        """Point every service at this server, and the cache at a folder."""
        for name in VARIABLES:
            monkeypatch.setenv(f"HEATLAB_{name}_URL", self.url)
        monkeypatch.setenv("HEATLAB_CACHE", str(cache))
        monkeypatch.setenv("ENTSOE_TOKEN", TOKEN)
        monkeypatch.delenv("HEATLAB_ELIA_DATASET", raising=False)
        monkeypatch.delenv("OPEN_METEO_API_KEY", raising=False)

    def answer(self, request):
        if self.replies:
            return self.replies.pop(0)
        if elia := re.fullmatch(
            r"/api/explore/v2.1/catalog/datasets/(\w+)/exports/json", request.path
        ):
            return _elia(elia[1], self.elia.get(elia[1]), request.params)
        if request.path in self.files:
            return 200, self.files[request.path]
        routes = {"/price": _energy_charts, "/api": _entsoe}
        routes |= {"/v1/archive": _open_meteo, "/v1/forecast": _open_meteo}
        return routes.get(request.path, lambda _: (404, "not found"))(request.params)


def _elia(dataset, held, params):
    if held is None:
        return 404, {"error_code": "NotFoundResource", "message": f"{dataset} does not exist"}
    where = re.fullmatch(r"datetime >= date'(.+)' AND datetime < date'(.+)'", params["where"])
    if not where or "offset" in params:
        return 400, {"error_code": "ODSQLError", "message": "ODSQL query is malformed"}
    start_s, end_s = (_seconds(text, "%Y-%m-%dT%H:%M:%SZ") for text in where.groups())
    old = ("positiveimbalanceprice", "negativeimbalanceprice")
    records = [
        {"datetime": _iso(time_s), "resolutioncode": "PT15M", "qualitystatus": "Validated"}
        | {"systemimbalance": -12.5, "marginalincrementalprice": 300.0, "alpha": None}
        | dict.fromkeys(old if dataset == "ods047" else ["imbalanceprice"], price(time_s))
        for time_s in range(max(start_s, held[0]), min(end_s, held[1]), 900)
    ]
    return 200, records if params.get("order_by") == "datetime ASC" else records[::-1]


def _energy_charts(params):
    if params.get("bzn") not in ("BE", "NL", "DE-LU"):
        return 422, {"detail": [{"loc": ["query", "bzn"], "msg": "not a valid bidding zone"}]}
    times_s = range(int(params["start"]), int(params["end"]) + 1, 900)
    times_s = [time_s for time_s in times_s if time_s >= QUARTER_HOURS_S or time_s % HOUR_S == 0]
    return 200, {
        "license_info": "CC BY 4.0 from Bundesnetzagentur | SMARD.de",
        "unix_seconds": times_s,
        "price": [price(time_s) for time_s in times_s],
        "unit": "EUR / MWh",
        "deprecated": False,
    }


def acknowledgement(text):
    return (
        '<Acknowledgement_MarketDocument xmlns="urn:iec62325.351:tc57wg16:451-1:'
        f'acknowledgementdocument:7:0"><Reason><code>999</code><text>{text}</text></Reason>'
        "</Acknowledgement_MarketDocument>"
    )


def price_document(*series):
    return (
        '<?xml version="1.0" encoding="utf-8"?><Publication_MarketDocument xmlns="urn:iec62325.351:'
        f'tc57wg16:451-3:publicationdocument:7:3">{"".join(series)}</Publication_MarketDocument>'
    )


def time_series(start_s, minutes, prices, *, length=None, curve="A03", sequence=None):
    """Return one series. `prices` maps positions to prices."""
    ends = [_iso(s, "%Y-%m-%dT%H:%MZ") for s in (start_s, start_s + (length or 24) * minutes * 60)]
    tag = "classificationSequence_AttributeInstanceComponent.position"
    points = "".join(
        f"<Point><position>{position}</position><price.amount>{amount}</price.amount></Point>"
        for position, amount in prices.items()
    )
    return (
        "<TimeSeries><in_Domain.mRID>10YBE----------2</in_Domain.mRID>"
        "<currency_Unit.name>EUR</currency_Unit.name>"
        f"<price_Measure_Unit.name>MWH</price_Measure_Unit.name><curveType>{curve}</curveType>"
        + (f"<{tag}>{sequence}</{tag}>" if sequence else "")
        + f"<Period><timeInterval><start>{ends[0]}</start><end>{ends[1]}</end></timeInterval>"
        f"<resolution>PT{minutes}M</resolution>{points}</Period></TimeSeries>"
    )


def _entsoe(params):
    if params.get("securityToken") != TOKEN:
        return 401, f"<html><body>Unauthorized: {params.get('securityToken')}</body></html>"
    start_s, end_s = (_seconds(params[key], "%Y%m%d%H%M") for key in ("periodStart", "periodEnd"))
    if end_s - start_s > 366 * DAY_S or params["documentType"] != "A44":
        return 400, acknowledgement("The requested period exceeds one year")
    # Whole market days come back, 100 to a page.
    days_s = range(start_s - 2 * HOUR_S, end_s, DAY_S)[int(params.get("offset", 0)) :][:100]
    if not days_s or params["in_Domain"] != "10YBE----------2":
        return 200, acknowledgement("No matching data found for Data item Day-ahead Prices")
    series = [
        time_series(day_s, 60, {hour + 1: price(day_s + hour * HOUR_S) for hour in range(0, 24, 2)})
        for day_s in days_s
    ]
    return 200, price_document(*series)


def _open_meteo(params):
    start_s, last_s = (_seconds(params[key], "%Y-%m-%d") for key in ("start_date", "end_date"))
    times_s = list(range(start_s, last_s + DAY_S, HOUR_S))
    hourly, units = {"time": times_s}, {"time": params["timeformat"]}
    for variable in params["hourly"].split(","):
        known = re.fullmatch(
            r"(temperature_2m|shortwave_radiation)(?:_previous_day(\d))?", variable
        )
        if not known:
            return 400, {"error": True, "reason": f"Cannot initialize from {variable}"}
        value, unit = (temperature, "°C") if known[1][0] == "t" else (radiation, "W/m²")
        hourly[variable] = [value(time_s, int(known[2] or 0)) for time_s in times_s]
        units[variable] = unit
    return 200, {
        "utc_offset_seconds": 0,
        "timezone": "GMT",
        "hourly_units": units,
        "hourly": hourly,
    }
