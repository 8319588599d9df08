-- Sends the credentials in turn. Arguments: their header's name, and a file with one value a line.
-- Any further arguments are the names and values of headers that every request has.
local requests, last = {}, 0

function init(args)
    local headers = {}
    for at = 3, #args, 2 do
        headers[args[at]] = args[at + 1]
    end
    for value in io.lines(args[2]) do
        headers[args[1]] = value
        requests[#requests + 1] = wrk.format("GET", nil, headers)
    end
end

function request()
    last = last % #requests + 1
    return requests[last]
end
