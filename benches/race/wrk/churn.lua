-- Of ten requests, one logs a new user in, one logs the oldest out, and eight use a session.
-- Argument: a file with one real token a line.
local LIVE = 5000
-- Only the newest sessions are used, so that no use is in flight when its session ends.
local IN_USE = 1000
local REFERENCE = "reftoken-ref-token"

local tokens, live = {}, {}
local oldest, newest, sent = 1, 0, 0

function init(args)
    for token in io.lines(args[1]) do
        tokens[#tokens + 1] = token
    end
end

function request()
    sent = sent + 1
    local sessions = newest - oldest + 1
    if sessions < LIVE or sent % 10 == 0 then
        local token = tokens[math.random(#tokens)]
        return wrk.format("GET", "/login", { ["Login-Token"] = token, ["Login-Subject"] = "user-" .. sent })
    end
    if sessions > LIVE then
        local reference = live[oldest]
        live[oldest], oldest = nil, oldest + 1
        return wrk.format("GET", "/logout", { [REFERENCE] = reference })
    end
    return wrk.format("GET", nil, { [REFERENCE] = live[newest - math.random(IN_USE) + 1] })
end

function response(_, headers)
    for name, value in pairs(headers) do
        if name:lower() == REFERENCE then
            newest = newest + 1
            live[newest] = value
        end
    end
end
