-- Sends the credentials in turn. Arguments: their header's name, a file with one value a line, and the
-- size of the body to post, or 0. Any further arguments are the names and values of other headers.
local requests, last = {}, 0

function init(args)
    local size, others = tonumber(args[3]), {}
    for at = 4, #args, 2 do
        others[#others + 1] = args[at] .. ": " .. args[at + 1] .. "\r\n"
    end
    if size > 0 then
        others[#others + 1] = "Content-Length: " .. size .. "\r\n"
    end
    local start = string.format(
        "%s %s HTTP/1.1\r\nHost: %s\r\n%s",
        size > 0 and "POST" or "GET", wrk.path, wrk.headers["Host"], table.concat(others)
    )
    for value in io.lines(args[2]) do
        requests[#requests + 1] = start .. args[1] .. ": " .. value .. "\r\n\r\n" .. string.rep("x", size)
    end
end

function request()
    last = last % #requests + 1
    return requests[last]
end
