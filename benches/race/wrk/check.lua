-- Asks for decisions as Traefik does. Arguments: the credentials' header, and a file with one value a line.
local requests, last = {}, 0

function init(args)
    for value in io.lines(args[2]) do
        requests[#requests + 1] = wrk.format("GET", nil, {
            [args[1]] = value,
            ["X-Forwarded-For"] = "192.0.2.1",
            ["X-Forwarded-Host"] = "shop.example",
            ["X-Forwarded-Method"] = "GET",
            ["X-Forwarded-Proto"] = "https",
            ["X-Forwarded-Uri"] = "/api/orders/42",
        })
    end
end

function request()
    last = last % #requests + 1
    return requests[last]
end
